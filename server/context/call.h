// One caller's request, as the layers below the RPC see it. It lives on the loop.
#ifndef PGKEEL_SERVER_CONTEXT_CALL_H_
#define PGKEEL_SERVER_CONTEXT_CALL_H_

#include <cstdint>
#include <functional>
#include <optional>
#include <string>

#include "server/context/activity.h"
#include "server/policy/failure.h"
#include "server/runtime/loop.h"
#include "server/runtime/memory_budget.h"
#include "server/telemetry/origin.h"

namespace pgkeel {

class Call {
 public:
  enum class Interruption : std::uint8_t {
    kCallerGone,
    kShutdown,
    kRevoked,  // its credentials no longer let it in
    kByAdmin,
    kServerChanged,  // to another version than a client of the PostgreSQL port was told
    kStepCancelled,  // which ends only a session's running step
  };

  // The server's own calls have no `memory` to ask.
  Call(Loop& loop, Origin origin, TimePoint arrival, std::optional<TimePoint> deadline,
       MemoryBudget* memory = nullptr)
      : loop_(loop),
        origin_(std::move(origin)),
        headers_trace_(origin_.trace),
        arrival_(arrival),
        deadline_(deadline),
        wakeup_(loop),
        memory_(memory),
        results_(memory),
        intake_(memory) {}

  Loop& loop() const { return loop_; }
  const Origin& origin() const { return origin_; }
  TimePoint arrival() const { return arrival_; }
  std::optional<TimePoint> deadline() const { return deadline_; }

  void set_id(std::uint64_t id) { origin_.id = id; }
  void set_terms(SharedTerms terms) { origin_.terms = std::move(terms); }  // after a reload
  // The work that begins is in the trace of the call's header, or else in `otherwise`.
  void BeginTrace(const Trace& otherwise) {
    origin_.trace = headers_trace_.known() ? headers_trace_ : otherwise;
  }
  // The first of these that is well formed replaces that trace.
  void FollowTrace(std::string_view traceparent);
  Activity& activity() { return activity_; }
  const Activity& activity() const { return activity_; }

  // Everything that the call waits for notifies this.
  Wakeup& wakeup() { return wakeup_; }

  // Covers the rows that the call holds, from their arrival until they are handed to the transport.
  Reservation& results() { return results_; }
  MemoryBudget* memory() const { return memory_; }  // for any other reservation
  // Covers the row that libpq is still reading for it.
  Reservation& intake() { return intake_; }

  // Ends early when the call is interrupted.
  Task<> Sleep(TimePoint until);

  // Tells the call to stop its work and answer by `answer_by`. The first reason stands.
  void Interrupt(Interruption why, TimePoint answer_by);
  std::optional<Interruption> interruption() const;
  TimePoint answer_by() const { return answer_by_; }
  Failure InterruptionFailure() const;
  // Until it is set to null, `cancelled` is asked whenever the call looks for an interruption.
  void WatchForStepCancel(std::function<bool()> cancelled) {
    step_cancelled_ = std::move(cancelled);
  }
  // Tells a session to give up the connection that it has borrowed, for this reason. That ends its
  // running step as a cancel would. It holds until the lease is returned.
  void Reclaim(std::optional<Failure> why);
  const std::optional<Failure>& reclaimed() const { return reclaimed_; }

  // A stream without an end of its own is counted in the metrics by its parts, not as a whole.
  void MarkCounted() { counted_ = true; }
  bool counted() const { return counted_; }

  // Tells a stream that has no end of its own to end as soon as that loses nothing.
  void AskToLeave() {
    asked_to_leave_ = true;
    wakeup_.Notify();
  }
  bool asked_to_leave() const { return asked_to_leave_; }

 private:
  Loop& loop_;
  Origin origin_;
  Trace headers_trace_;
  TimePoint arrival_;
  std::optional<TimePoint> deadline_;
  Activity activity_;
  Wakeup wakeup_;
  MemoryBudget* memory_;
  Reservation results_;
  Reservation intake_;
  std::optional<Interruption> interruption_;
  TimePoint answer_by_ = kNever;
  std::function<bool()> step_cancelled_;
  std::optional<Failure> reclaimed_;
  bool counted_ = false;
  bool asked_to_leave_ = false;
};

Failure ShuttingDown();

// Resizes `memory`, or says why not: pool_exhausted, or `hopeless` if there could never be room.
std::optional<Failure> Reserve(Reservation& memory, std::size_t bytes, v1::FailureCode hopeless);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONTEXT_CALL_H_
