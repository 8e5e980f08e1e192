// What running a statement may do to its session, as far as its text shows. When in doubt, it may.
#ifndef PGKEEL_SERVER_SQL_EFFECTS_H_
#define PGKEEL_SERVER_SQL_EFFECTS_H_

#include <cstdint>
#include <string>
#include <unordered_set>

#include "server/sql/tokens.h"

namespace pgkeel {

using FunctionNames = std::unordered_set<std::string>;

struct Effects {
  enum class Sets : std::uint8_t {
    kNothing,
    kCustomSettings,  // only an application's own, such as app.tenant, which no parser reads
    kAnySetting,
  };
  // What only a new connection sees. PL/pgSQL fixes its variables' types when a connection first
  // runs a function, and the database's and role's settings are read at login.
  enum class Outdates : std::uint8_t {
    kNoVariable,
    kColumnTypedVariables,
    kAnyVariable,
    kDefaults
  };

  // Afterwards, the same SQL may mean something else or need another plan.
  bool ChangesMeaning() const { return sets != Sets::kNothing || runs_user_code || changes_schema; }
  // Takes in what a later part of a long text may do.
  void Add(const Effects& part);

  Sets sets = Sets::kNothing;
  Outdates outdates = Outdates::kNoVariable;
  bool runs_user_code = false;  // which may change any setting out of sight
  bool changes_schema = false;
  bool changes_shared_schema = false;  // and not just by making a temporary object
  bool rolls_back = false;             // to a savepoint, which undoes the changes since
  bool sets_read_write = false;
  bool outlives_reset = false;  // leaves session state that only closing the connection removes
  bool takes_snapshot = true;
  bool writes = true;
};

// Whether token `i`, a name, is that of a function being called.
bool IsCall(const Words& s, std::size_t i);
// Whether a query puts its rows in a new table.
bool SelectsInto(const Words& s);

// Whether only closing the connection undoes what the function of this name does to a session.
bool LeavesLastingState(std::string_view function);

// A function that is not among the `built_in` ones counts as the user's code.
Effects EffectsOf(const Words& words, const FunctionNames& built_in);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_EFFECTS_H_
