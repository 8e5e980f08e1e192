// A session's requests. They are read a little ahead, so that a cancel is seen while a step runs.
#ifndef PGKEEL_SERVER_SESSION_INBOX_H_
#define PGKEEL_SERVER_SESSION_INBOX_H_

#include <cstddef>
#include <deque>
#include <optional>

#include "pgkeel/v1/session.pb.h"
#include "server/context/message_streams.h"

namespace pgkeel {

class SessionInbox {
 public:
  struct Request {
    v1::SessionRequest message;
    Reservation memory;
    TimePoint arrival = Clock::now();
    // With one, the message only shows what kind of request was sent.
    std::optional<Failure> refusal;
  };

  explicit SessionInbox(MessageReader& reader) : reader_(reader) { NoteHolding(false); }

  // Whether the session has a connection, and so may have something to lose.
  void NoteHolding(bool holding) { reader_.SurviveRefusals(holding); }

  // Between steps: the next one, if it is here. The parts of steps that have ended are dropped.
  const Request* NextStep();
  std::optional<Request> BeginStep();
  void EndStep();

  // During a step: whether the caller has cancelled it, and the next request, whatever that is.
  bool StepCancelled();
  const Request* Peek();
  Request Take();

  // No request is left, and none will come: the caller has finished, or sent a `bad_request`.
  bool exhausted() const { return closed_ && requests_.empty(); }
  const std::optional<Failure>& bad_request() const { return bad_request_; }

 private:
  void Fill();

  MessageReader& reader_;
  std::deque<Request> requests_;
  std::size_t bytes_ = 0;
  int steps_ = 0;           // waiting or running
  bool cancelled_ = false;  // the first of those is
  bool closed_ = false;
  std::optional<Failure> bad_request_;
};

// Whether the request belongs to the running step, rather than being one.
bool IsPartOfStep(const v1::SessionRequest& request);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SESSION_INBOX_H_
