// Reads the configuration again on SIGHUP, and applies what can change while the service runs.
#ifndef PGKEEL_SERVER_RELOADER_H_
#define PGKEEL_SERVER_RELOADER_H_

#include <functional>
#include <utility>

#include "server/config/load.h"
#include "server/pool/pool_manager.h"

namespace pgkeel {

class Reloader {
 public:
  using Reader = std::function<LoadedConfig()>;  // which blocks on the disk

  Reloader(LoadedConfig& live, Reader read, Workers& workers, PoolManager& pools,
           SharedStats& stats, Log& log)
      : live_(live),
        read_(std::move(read)),
        workers_(workers),
        pools_(pools),
        stats_(stats),
        log_(log) {}

  // Returns at once. A request that comes during a reload starts another after it.
  void Request();
  // From here on the settings stay as they are.
  void Stop() { stopped_ = true; }

 private:
  void Apply(const LoadedConfig& fresh);

  LoadedConfig& live_;
  Reader read_;
  Workers& workers_;
  PoolManager& pools_;
  SharedStats& stats_;
  Log& log_;
  bool reading_ = false;
  bool again_ = false;
  bool stopped_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_RELOADER_H_
