// A session's options.settings. They act as a connection's start-up parameters do: SET overrides
// them, and RESET goes back to them.
#ifndef PGKEEL_SERVER_SESSION_START_SETTINGS_H_
#define PGKEEL_SERVER_SESSION_START_SETTINGS_H_

#include <cstdint>

#include "server/exchange/exchange.h"

namespace pgkeel {

class StartSettings {
 public:
  explicit StartSettings(Exchange& exchange);

  // Puts them in force on a new lease, outside any transaction, so that no rollback undoes that.
  Task<bool> Apply(RowSink& sink);
  // Follows statement `index` with those that it resets.
  void Restore(const PlannedStatement& statement, std::uint32_t index);

 private:
  void Set(Step step, const std::string& name, const std::string& value, bool local);

  Exchange& exchange_;
  bool per_transaction_;  // behind a pooler, where the Frame applies them
  Settings settings_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_START_SETTINGS_H_
