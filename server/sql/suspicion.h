// Whether a statement may leave anything in its session. The text only decides when to ask
// PostgreSQL, so whatever is not plainly innocent is suspect.
#ifndef PGKEEL_SERVER_SQL_SUSPICION_H_
#define PGKEEL_SERVER_SQL_SUSPICION_H_

#include <cstdint>
#include <memory>
#include <string>
#include <unordered_map>
#include <vector>

#include "server/sql/session_effects.h"
#include "server/sql/tokens.h"

namespace pgkeel {

struct Suspicion {
  enum class Of : std::uint8_t {
    kNothing,   // unless one of the functions that it calls is suspect
    kRemoving,  // it may take state away, and adds none
    kSetting,   // it sets one setting for the session
    kAnything,
  };

  Of of = Of::kNothing;
  // In lower case: the setting of kSetting, or else the functions. Null if there are none.
  std::shared_ptr<const std::vector<std::string>> names;
};

// `session` is what the same words show.
Suspicion SuspicionOf(const Words& s, const SessionEffects& session);

// The functions that leave nothing in a session: PostgreSQL's own, and others that are not
// volatile.
class InnocentFunctions {
 public:
  // Both have a name on each line. `added` has those that PostgreSQL does not come with, after a +
  // if no function of that name is volatile and otherwise after a -.
  void Set(const std::string& compiled, const std::string& added);
  // Until the next Set, only PostgreSQL's own are innocent: the others may have been replaced.
  void DoubtAdded();

  // The suspicion that is left, once the functions have been looked at.
  Suspicion::Of Judge(const Suspicion& suspicion) const;

 private:
  std::string source_;  // of the last Set
  std::unordered_map<std::string, bool> innocent_;
  std::vector<std::string> added_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_SUSPICION_H_
