// What a statement means to a session, as far as its text shows: whether it begins or ends a
// transaction, and whether it leaves state behind.
#ifndef PGKEEL_SERVER_SQL_SESSION_EFFECTS_H_
#define PGKEEL_SERVER_SQL_SESSION_EFFECTS_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "server/sql/tokens.h"

namespace pgkeel {

struct SessionEffects {
  enum class Control : std::uint8_t {
    kNone,
    kBegin,
    kCommit,
    kPrepare,   // PREPARE TRANSACTION
    kRollback,  // of the whole transaction
  };
  enum class Copy : std::uint8_t { kNone, kFromClient, kToClient };
  // How it gets on with a transaction block that its caller did not ask for.
  enum class Placement : std::uint8_t {
    kIndifferent,
    kUnwanted,     // alone, it must run outside one, to do or to fail as it would directly
    kOnlyCallers,  // even in a script it fails unless the caller began the transaction
  };
  enum class State : std::uint8_t {
    kNone,
    kReleasesLocks,
    kTakesLock,  // a session's advisory lock
    kKept,       // anything else that outlasts its transaction
    kDiscarded,  // DISCARD ALL
  };

  bool Pins() const { return state == State::kTakesLock || state == State::kKept; }
  // Takes in the state that a DO block's code, or a later part of a long text, leaves.
  void AddState(const SessionEffects& part);

  Control control = Control::kNone;
  Copy copy = Copy::kNone;
  Placement placement = Placement::kIndifferent;
  State state = State::kNone;
  bool chains = false;  // AND CHAIN
  bool names_isolation = false;
  bool names_deferrable = false;
  bool takes_lock = false;  // whatever else it leaves
  bool resets = false;      // SettingResetBy says what
  // Why no session may run it, and what to do instead. Static text, and empty if it may.
  std::string_view objection;
  std::string_view alternative;
};

SessionEffects SessionEffectsOf(const Words& s);
// Of the code of a DO block: only the state that it leaves.
SessionEffects SessionEffectsOfCode(const Words& code);

// The perhaps dotted name that starts at token `i`, in lower case.
std::string SettingAt(const Words& s, std::size_t i);

// The setting that a RESET or SET ... TO DEFAULT names, in lower case; "all" for all of them.
std::string SettingResetBy(const Words& s);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_SESSION_EFFECTS_H_
