// The reasons for which a session keeps its connection between transactions.
#ifndef PGKEEL_SERVER_SESSION_PINS_H_
#define PGKEEL_SERVER_SESSION_PINS_H_

#include "server/sql/session_effects.h"

namespace pgkeel {

class Pins {
 public:
  void Ask() { kept_ = true; }

  // A statement that failed may still have taken or released a lock, which no rollback undoes.
  void Note(const SessionEffects& effects, bool succeeded) {
    using State = SessionEffects::State;
    if (effects.state == State::kDiscarded && succeeded) *this = {};
    kept_ |= effects.state == State::kKept && succeeded;
    const bool releases = effects.state == State::kReleasesLocks && locks_ != Locks::kNone;
    if (effects.takes_lock || effects.state == State::kTakesLock || releases)
      locks_ = Locks::kInDoubt;
  }

  // Whether only asking PostgreSQL can tell if a reason is left, and its answer.
  bool rests_on_doubtful_locks() const { return !kept_ && locks_ == Locks::kInDoubt; }
  void SawLocks(bool any) { locks_ = any ? Locks::kHeld : Locks::kNone; }

  bool any() const { return kept_ || locks_ != Locks::kNone; }

 private:
  enum class Locks : std::uint8_t { kNone, kHeld, kInDoubt };

  bool kept_ = false;  // until DISCARD ALL
  Locks locks_ = Locks::kNone;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_PINS_H_
