#include "server/calls/calls.h"

#include <utility>

#include "server/calls/lone_statement.h"
#include "server/results/result_streamer.h"

namespace pgkeel {

Task<std::optional<Failure>> RunCopyOut(Engine& engine, Call& call,
                                        const v1::CopyOutRequest& request, MessageWriter& writer) {
  v1::Statement statement;
  statement.set_sql(request.sql());
  auto lone = co_await LoneStatement::Plan(engine, call, statement, request.options(),
                                           LeaseKind::kStream, SessionEffects::Copy::kToClient);
  if (!lone.ok()) co_return std::move(lone.failure());
  Outbox outbox(engine.config().time, writer, Outbox::Requests::kOne);
  constexpr ResultStreamer::Fields kFields{.copy_data = v1::CopyOutResponse::kDataFieldNumber};
  ResultStreamer streamer(engine.config(), outbox, kFields, lone->statements(), call);
  v1::CallInfo info;
  std::optional<Failure> failure = co_await lone->Stream(engine, call, streamer, info);

  v1::CopyOutResponse last;
  if (!failure) {
    last.set_rows_affected(streamer.ending().rows_affected());
    *last.mutable_notices() = streamer.ending().notices();
    *last.mutable_info() = info;
  }
  streamer.End(0, last);
  co_return co_await streamer.Deliver(lone->budget, lone->setup, std::move(failure));
}

}  // namespace pgkeel
