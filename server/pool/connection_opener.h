// Opens the main login's connections. While that works, they open in parallel. After a
// failure they open one at a time: on a backoff schedule, and sooner while callers are waiting.
#ifndef PGKEEL_SERVER_POOL_CONNECTION_OPENER_H_
#define PGKEEL_SERVER_POOL_CONNECTION_OPENER_H_

#include <cstdint>
#include <memory>
#include <optional>

#include "server/pool/pool.h"
#include "server/postgres/pooled_connection.h"

namespace pgkeel {

class ConnectionOpener {
 public:
  ConnectionOpener(Loop& loop, const Config& config, ConnectionSource& connector, Pool& pool,
                   HealthTracker& health, SharedStats& stats, Log& log);

  Task<> Run();
  void Stop();

  // Brings the next attempt forward to now.
  void RetryNow();
  // Forgets past failures, and the attempts that are under way.
  void EndShortage();

  int opening() const { return opening_; }
  int failed_attempts() const { return failed_attempts_; }  // in a row, probes aside
  // `callback` runs whenever an attempt has ended.
  void OnProgress(std::function<void()> callback) { on_progress_ = std::move(callback); }

 private:
  // Attempts that start together, and that count as one failure.
  struct Round {
    int pending = 0;
    int failed = 0;
    bool probe = false;
    std::uint64_t epoch = 0;
    std::optional<ConnectError> error;
  };

  TimePoint Advance(TimePoint now);
  TimePoint ProbeAt(const Shortage& shortage) const;
  void Launch(int count, bool probe);
  Task<> Attempt(std::shared_ptr<Round> round);
  void RoundFailed(const ConnectError& error, bool probe);

  Loop& loop_;
  const Config& config_;
  ConnectionSource& connector_;
  Pool& pool_;
  HealthTracker& health_;
  SharedStats& stats_;
  Log& log_;
  std::function<void()> on_progress_;
  bool stopped_ = false;
  int& opening_ = pool_.opening().main;
  int failed_attempts_ = 0;
  bool retrying_ = false;  // a scheduled attempt is under way
  TimePoint retry_at_ = kNever;
  TimePoint last_probe_ = kLongAgo;
  // Advances when a shortage ends. Attempts from before may be stuck on a dead path, so they are
  // neither waited for nor held against the database.
  std::uint64_t epoch_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POOL_CONNECTION_OPENER_H_
