#include "server/session/step_sink.h"

#include <algorithm>
#include <utility>

namespace pgkeel {

StepSink::StepSink(const Config& config, SessionInbox& inbox, Outbox& outbox, Statements statements,
                   Call& call)
    : ResultStreamer(config, outbox,
                     {.chunk = v1::SessionResponse::kChunkFieldNumber,
                      .copy_data = v1::SessionResponse::kCopyDataFieldNumber},
                     statements, call),
      inbox_(inbox),
      silence_(config.time.For(*call.origin().terms)) {}

bool StepSink::NeedsTypesFirst(const PlannedStatement& statement) {
  const PlannedStatement* previous = std::exchange(described_, &statement);
  // The same SQL again in one transaction has the same columns, so executemany is not held up.
  const bool repeated = previous != nullptr && previous + 1 == &statement &&
                        previous->meaning_changes == statement.meaning_changes &&
                        previous->request->sql() == statement.request->sql() &&
                        previous->shape.types == statement.shape.types;
  return statement.kind.returns_user_types && !repeated &&
         ResultStreamer::NeedsTypesFirst(statement);
}

TimePoint StepSink::Pause(TimePoint now) {
  if (now >= silence_.ends()) Refuse(silence_.Expired());
  return std::min(ResultStreamer::Pause(now), silence_.ends());
}

void StepSink::BeginCopyIn() {
  CloseStatement();
  v1::SessionResponse response;
  response.set_copy_ready(true);
  outbox().Add(response.SerializeAsString());
  outbox().Flush(Clock::now());
}

RowSink::CopyInput StepSink::NextCopyInput() {
  const SessionInbox::Request* next = inbox_.Peek();
  if (next == nullptr) {
    silence_.Start(Clock::now());
    if (inbox_.exhausted()) {
      Refuse(inbox_.bad_request().value_or(Permanent(v1::FAILURE_CODE_CANCELLED,
                                                     "The stream ended in the middle of a COPY.",
                                                     "End the data with copy_done.")));
    }
    return {};
  }
  silence_.Stop();
  if (!IsPartOfStep(next->message)) {
    Refuse(InvalidRequest("Another step arrived in the middle of a COPY.",
                          "End the data with copy_done, or stop the COPY with cancel."));
    return {};
  }
  copying_ = inbox_.Take();
  if (copying_.message.has_copy_done()) return {.kind = CopyInput::Kind::kEnd};
  if (copying_.refusal) {
    Refuse(*copying_.refusal);
    return {};
  }
  return {.kind = CopyInput::Kind::kData, .data = copying_.message.copy_data()};
}

}  // namespace pgkeel
