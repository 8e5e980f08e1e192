// Reads the configuration again on request, and the credentials and the callers file now and then.
// It applies what can change while the service runs.
#ifndef PGKEEL_SERVER_RELOADER_H_
#define PGKEEL_SERVER_RELOADER_H_

#include <cstdint>
#include <functional>
#include <string>
#include <utility>

#include "server/config/load.h"
#include "server/front/grpc/routes.h"
#include "server/front/postgres/port.h"

namespace pgkeel {

class Reloader final : public LiveSettings {
 public:
  using Reader = std::function<LoadedConfig()>;  // which blocks on the disk
  struct Parts {
    Loop& loop;
    Workers& workers;
    PoolManager& pools;
    Access& access;
    Dispatcher& dispatcher;
    PostgresPort& postgres;
    SharedStats& stats;
    Log& log;
  };

  Reloader(LoadedConfig& live, Reader read, Parts parts)
      : live_(live), read_(std::move(read)), parts_(parts), files_due_(parts.loop) {}

  Task<> WatchFiles();
  // Returns at once. A request that comes during a reload starts another after it.
  void Request();
  // From here on the settings stay as they are.
  void Stop();

  Task<Fallible<v1::ReloadResponse>> Reload(Call& call, TimePoint deadline) override;
  v1::GetConfigResponse Show() const override;

 private:
  // One of the two kinds of reading, of which each has one at a time under way.
  struct Readings {
    bool busy() const { return started > ended; }

    std::uint64_t started = 0;
    std::uint64_t ended = 0;
    bool wanted = false;
    std::vector<std::string> problems;  // of the last
  };

  void ReadSettings();
  void ApplySettings(const LoadedConfig& fresh);
  void ReadFiles();
  void ApplyCallers(absl::StatusOr<Callers> fresh, const std::vector<std::string>& warnings);
  // `idle_limit` is that of the connections that are open.
  void PutInForce(Duration idle_limit);
  void WarnOfStrangers();

  LoadedConfig& live_;
  Reader read_;
  Parts parts_;
  Wakeup files_due_;
  Readings settings_;
  Readings files_;
  v1::ReloadResponse last_;
  std::string callers_error_;
  std::vector<std::string> strangers_;  // the warnings of them
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RELOADER_H_
