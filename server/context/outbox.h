// A stream's encoded responses, on their way to a caller who may be slow to take them.
#ifndef PGKEEL_SERVER_CONTEXT_OUTBOX_H_
#define PGKEEL_SERVER_CONTEXT_OUTBOX_H_

#include <cstdint>
#include <deque>
#include <optional>
#include <string>

#include "server/config/config.h"
#include "server/context/call.h"
#include "server/context/message_streams.h"
#include "server/policy/budget.h"

namespace pgkeel {

class Outbox {
 public:
  // How many requests the stream answers.
  enum class Requests : std::uint8_t { kOne, kMany };

  Outbox(const TimeConfig& config, MessageWriter& writer, Requests requests)
      : config_(config), writer_(writer), requests_(requests) {}

  void Add(std::string message);
  // What has just been added completes the answer to a request, whose writes had this outcome.
  void NoteAnswer(v1::Outcome outcome, bool repeatable);
  // Part of the answer has been lost, so the rest is not to be sent.
  void Abandon() { abandoned_ = true; }
  // Waits for the transport to take what is left, and returns the stream's status. That is `ending`
  // if all gets through. Otherwise it is a failure whose outcome is also true of the requests whose
  // answers did not. Every stream that queues answers ends here.
  Task<std::optional<Failure>> End(Call& call, const Budget& budget, std::optional<Failure> ending);

  // Sends what the transport will take. Returns when the caller will have been idle for too long.
  TimePoint Flush(TimePoint now);
  // Set from then on.
  const std::optional<Failure>& stall() const { return stall_; }

  bool empty() const { return messages_.empty(); }
  bool drained() const { return empty() && writer_.Ready(); }
  std::size_t bytes() const { return bytes_; }
  TimePoint last_sent() const { return last_sent_; }

 private:
  const TimeConfig& config_;
  MessageWriter& writer_;
  Requests requests_;
  // Of the requests whose answers are still here: the gravest outcome, and whether all of them may
  // be repeated.
  v1::Outcome untold_ = v1::OUTCOME_NOT_EXECUTED;
  bool untold_repeatable_ = true;
  bool abandoned_ = false;
  std::deque<std::string> messages_;
  std::size_t bytes_ = 0;
  TimePoint last_sent_ = Clock::now();
  std::optional<Failure> stall_;
};

// Appends a field of bytes, or of an encoded message, to an encoded message.
void AppendField(int number, std::string_view bytes, std::string& message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONTEXT_OUTBOX_H_
