// Follows the statements of one flight, to say what became of them if its answer never comes.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_COMMIT_WATCH_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_COMMIT_WATCH_H_

#include "pgkeel/v1/failure.pb.h"
#include "server/sql/classify.h"

namespace pgkeel {

class CommitWatch {
 public:
  // `status` is that of the ReadyForQuery before the flight.
  explicit CommitWatch(char status = 'I') : in_block_(status != 'I'), ran_(in_block_) {}

  void Run(const Classification& kind) {
    using Control = SessionEffects::Control;
    const Control control = kind.session.control;
    writes_ |= kind.effects.writes;
    between_ = kind.session.state == SessionEffects::State::kDiscarded ||
               (control != Control::kNone && control != Control::kBegin && !kind.session.chains);
    if (control == Control::kBegin) {
      in_block_ = true;
    } else if (control != Control::kNone) {
      committed_ |= control != Control::kRollback && ran_;
      in_block_ = ran_ = kind.session.chains;
    } else {
      ran_ = true;
      // Outside a block, a CALL, a DO and much DDL can commit as they go.
      committed_ |=
          !in_block_ && !kind.is_query && kind.session.copy == SessionEffects::Copy::kNone;
    }
  }
  void Doubt() { committed_ = writes_ = true; }
  // A Sync, or the end of a Query, commits an implicit transaction.
  void Sync() { committed_ |= ran_ && !in_block_; }

  bool in_block() const { return in_block_; }
  bool between_transactions() const { return between_; }  // the last statement has ended one
  bool may_have_written() const { return committed_ && writes_; }
  v1::Outcome outcome() const {
    if (committed_) return v1::OUTCOME_UNKNOWN;
    return ran_ ? v1::OUTCOME_ROLLED_BACK : v1::OUTCOME_NOT_EXECUTED;
  }

 private:
  bool in_block_;
  bool ran_;                // something, in the transaction that is open
  bool committed_ = false;  // perhaps
  bool writes_ = false;
  bool between_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_COMMIT_WATCH_H_
