#include "server/context/outbox.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <utility>

#include "google/protobuf/io/coded_stream.h"
#include "text/duration.h"

namespace pgkeel {

void Outbox::Add(std::string message) {
  bytes_ += message.capacity();
  messages_.push_back(std::move(message));
}

void Outbox::NoteAnswer(v1::Outcome outcome, bool repeatable) {
  untold_ = std::max(untold_, outcome);
  untold_repeatable_ &= repeatable || HadNoEffect(outcome);
}

Task<std::optional<Failure>> Outbox::End(Call& call, const Budget& budget,
                                         std::optional<Failure> ending) {
  while (!abandoned_) {
    const TimePoint now = Clock::now();
    const TimePoint stalls_at = Flush(now);
    const TimePoint give_up = std::min(budget.answer(), call.answer_by());
    if (empty() || stall_ || now >= give_up) break;
    co_await call.wakeup().WaitUntil(std::min(stalls_at, give_up));
    call.activity().work.with_caller += Clock::now() - now;
  }
  const bool all_told = empty() && !abandoned_;
  if (!ending && all_told) co_return std::nullopt;
  if (!ending)
    ending = stall_ ? stall_ : call.interruption() ? call.InterruptionFailure() : RanPast(budget);
  v1::Outcome outcome = all_told ? ending->outcome() : std::max(ending->outcome(), untold_);
  // More requests may be on their way, and of those COMMITTED would be false.
  if (requests_ == Requests::kMany && outcome == v1::OUTCOME_COMMITTED)
    outcome = v1::OUTCOME_UNKNOWN;
  // That promises that no request without an answer has run.
  if (!all_told) ending->set_reopen_session(false);
  if (HadNoEffect(ending->outcome())) SetOutcome(*ending, outcome, untold_repeatable_);
  ending->set_outcome(outcome);
  co_return ending;
}

TimePoint Outbox::Flush(TimePoint now) {
  while (!messages_.empty() && writer_.Ready()) {
    bytes_ -= messages_.front().capacity();
    writer_.SendEncoded(std::move(messages_.front()));
    messages_.pop_front();
    last_sent_ = now;
  }
  if (empty()) {
    untold_ = v1::OUTCOME_NOT_EXECUTED;
    untold_repeatable_ = true;
  }
  if (drained()) return kNever;
  const Duration limit = config_.stream_idle_timeout;
  if (now < last_sent_ + limit) return last_sent_ + limit;
  stall_ = Transient(v1::FAILURE_CODE_TIMEOUT,
                     fmt::format("The caller read nothing for PGKEEL_STREAM_IDLE_TIMEOUT ({}).",
                                 FormatDuration(limit)),
                     "Keep reading the stream, or raise the limit.");
  return now;
}

void AppendField(int number, std::string_view bytes, std::string& message) {
  using google::protobuf::io::CodedOutputStream;
  std::array<std::uint8_t, 16> head{};
  std::uint8_t* end = CodedOutputStream::WriteTagToArray(number << 3 | 2, head.data());
  end = CodedOutputStream::WriteVarint64ToArray(bytes.size(), end);
  message.reserve(message.size() + head.size() + bytes.size());
  message.append(head.data(), end).append(bytes);
}

}  // namespace pgkeel
