// What has been sent and what has been confirmed, and from that, what became of any statement.
// Statements are numbered from 0 and commit in order.
#ifndef PGKEEL_SERVER_EXCHANGE_PROGRESS_H_
#define PGKEEL_SERVER_EXCHANGE_PROGRESS_H_

#include <algorithm>
#include <cstdint>
#include <optional>
#include <set>

#include "pgkeel/v1/failure.pb.h"
#include "server/postgres/reply.h"

namespace pgkeel {

class Progress {
 public:
  // An error from PostgreSQL itself, which therefore skipped the rest of the flight.
  struct Error {
    Command command;
    bool ends_session = false;
    bool precedes_execution = false;
  };

  // A `standalone` statement runs outside a transaction block and may commit at any point.
  void Sent(std::uint32_t statement, bool standalone);
  void CommitSent(std::uint32_t last) { commit_sent_ = last + 1; }
  void Committed(std::uint32_t last, bool replicated);
  // This commit is sent in such a way that a cut in its wait for a standby might go unseen.
  void Unwatched(std::uint32_t last) { first_unwatched_ = std::min(first_unwatched_, last); }
  // There is a synchronous standby, so those are unconfirmed until Proved. False if there are none.
  bool DoubtUnwatched() { return doubting_ = committed_ > first_unwatched_; }
  void Proved() { doubting_ = false; }
  void Failed(const Error& error);
  // Carries on with `statement`. Whatever was sent from there on is known not to have run.
  void ResumeAt(std::uint32_t statement);

  std::uint32_t committed() const { return committed_; }  // the last commit's statement, plus one
  bool outstanding() const { return sent_ > committed_ || doubting_; }
  std::optional<std::uint32_t> standalone() const { return standalone_; }  // while it is running
  // Its commit is on the primary, and is lost with it unless the synchronous standby has it too.
  bool Unconfirmed(std::uint32_t last) const;

  // Of statements [first, end), which share a transaction.
  v1::Outcome OutcomeOf(std::uint32_t first, std::uint32_t end) const;

 private:
  std::uint32_t sent_ = 0;
  std::uint32_t commit_sent_ = 0;
  std::uint32_t committed_ = 0;
  std::optional<std::uint32_t> standalone_;
  std::set<std::uint32_t> unreplicated_;
  std::uint32_t first_unwatched_ = UINT32_MAX;
  bool doubting_ = false;
  std::optional<Error> error_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXCHANGE_PROGRESS_H_
