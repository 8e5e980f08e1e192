// Opens the connections of callers' own logins, and the PostgreSQL port's, as waiters need them. A
// failure here says nothing of the database's health: that is judged by the main login, which the
// ConnectionOpener tends.
#ifndef PGKEEL_SERVER_POOL_LOGIN_OPENER_H_
#define PGKEEL_SERVER_POOL_LOGIN_OPENER_H_

#include <functional>
#include <map>
#include <optional>
#include <string>

#include "server/pool/pool.h"

namespace pgkeel {

class LoginOpener {
 public:
  LoginOpener(Loop& loop, const Config& config, ConnectionSource& connector, Pool& pool,
              SharedStats& stats, Log& log)
      : loop_(loop),
        config_(config),
        connector_(connector),
        pool_(pool),
        stats_(stats),
        log_(log) {}

  void Stop() { stopped_ = true; }
  // `callback` gets the key of each attempt that has failed.
  void OnFailure(std::function<void(const SlotKey&)> callback) {
    on_failure_ = std::move(callback);
  }

  // After a failure, attempts are made one at a time, with a pause before each.
  bool MayOpen(const SlotKey& key, TimePoint now) const;
  void Open(const SlotKey& key);
  int opening(const SlotKey& key) const { return StateOf(key).opening; }
  // Set if its last attempt failed.
  const std::optional<Shortage>& shortage(const SlotKey& key) const {
    return StateOf(key).shortage;
  }

 private:
  struct State {
    int opening = 0;
    std::optional<Shortage> shortage;
  };

  const State& StateOf(const SlotKey& key) const;
  Task<> Attempt(SlotKey key);

  Loop& loop_;
  const Config& config_;
  ConnectionSource& connector_;
  Pool& pool_;
  SharedStats& stats_;
  Log& log_;
  std::function<void(const SlotKey&)> on_failure_;
  std::map<SlotKey, State> logins_;
  const State untried_{};
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_LOGIN_OPENER_H_
