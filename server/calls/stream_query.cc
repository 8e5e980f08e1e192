#include "server/calls/calls.h"

#include <utility>

#include "server/calls/lone_statement.h"
#include "server/results/result_streamer.h"

namespace pgkeel {

Task<std::optional<Failure>> RunStreamQuery(Engine& engine, Call& call,
                                            const v1::StreamQueryRequest& request,
                                            MessageWriter& writer) {
  auto lone = co_await LoneStatement::Plan(engine, call, request.statement(), request.options(),
                                           LeaseKind::kStream);
  if (!lone.ok()) co_return std::move(lone.failure());
  Outbox outbox(engine.config().time, writer, Outbox::Requests::kOne);
  constexpr ResultStreamer::Fields kFields{
      .chunk = v1::StreamQueryResponse::kChunkFieldNumber,
      .progress = v1::StreamQueryResponse::kProgressFieldNumber};
  ResultStreamer streamer(engine.config(), outbox, kFields, lone->statements(), call);
  v1::CallInfo info;
  std::optional<Failure> failure = co_await lone->Stream(engine, call, streamer, info);
  v1::StreamQueryResponse last;
  if (!failure) *last.mutable_info() = info;
  streamer.End(failure ? 0 : 1, last);
  co_return co_await streamer.Deliver(lone->budget, lone->setup, std::move(failure));
}

}  // namespace pgkeel
