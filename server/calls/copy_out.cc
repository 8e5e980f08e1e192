#include "server/calls/calls.h"

#include <utility>

#include "server/calls/copy_plan.h"
#include "server/results/result_streamer.h"

namespace pgkeel {

Task<std::optional<Failure>> RunCopyOut(Engine& engine, Call& call,
                                        const v1::CopyOutRequest& request, MessageWriter& writer) {
  CopyPlan plan;
  std::optional<Failure> failure = co_await plan.Make(
      engine, call, request.sql(), request.options(), SessionEffects::Copy::kToClient);
  if (failure) co_return failure;
  const Budget budget = engine.BudgetFor(call, plan.setup(), plan.statements());

  Outbox outbox(engine.config().time, writer, Outbox::Requests::kOne);
  constexpr ResultStreamer::Fields kFields{.copy_data = v1::CopyOutResponse::kDataFieldNumber};
  ResultStreamer streamer(engine.config(), outbox, kFields, plan.statements(), call);
  v1::CallInfo info;
  failure = co_await plan.Run(engine, call, budget, streamer, info);

  v1::CopyOutResponse last;
  if (!failure) {
    last.set_rows_affected(streamer.ending().rows_affected());
    *last.mutable_notices() = streamer.ending().notices();
    *last.mutable_info() = info;
  }
  streamer.End(0, last);
  co_return co_await streamer.Deliver(budget, plan.setup(), std::move(failure));
}

}  // namespace pgkeel
