#include "server/calls/calls.h"

#include <algorithm>
#include <utility>

#include "server/calls/lone_statement.h"
#include "server/exchange/interactive.h"

namespace pgkeel {
namespace {

// Hands the caller's data over one message at a time, and fills in the response.
class CopySource final : public RowSink {
 public:
  CopySource(const Config& config, const TimeConfig& time, MessageReader& reader,
             v1::CopyInResponse& response)
      : config_(config), reader_(reader), response_(response), silence_(time) {}

  Task<std::optional<Failure>> AwaitFirst(const Engine& engine, Call& call) {
    const CallSetup setup{.lease_kind = LeaseKind::kStream};
    const Budget budget = engine.BudgetFor(call, setup, {});
    while (!ReadNext()) {
      const TimePoint now = Clock::now();
      const TimePoint silent_at = Pause(now);
      if (call.interruption()) co_return call.InterruptionFailure();
      if (refusal_) co_return refusal_;
      if (now >= budget.stop()) co_return RanPast(budget);
      co_await call.wakeup().WaitUntil(std::min(silent_at, budget.stop()));
    }
    co_return std::nullopt;
  }
  const v1::CopyInRequest& request() const { return request_; }

  CopyInput NextCopyInput() override {
    if (data_taken_) {
      if (request_.commit()) return {.kind = CopyInput::Kind::kEnd};
      if (!ReadNext()) return {};
      if (!request_.sql().empty() || request_.has_options()) {
        refusal_ = InvalidRequest("SQL or options arrived after the first message.",
                                  "Send them in the first message only.");
        return {};
      }
    }
    data_taken_ = true;
    return {.kind = CopyInput::Kind::kData, .data = request_.data()};
  }

  TimePoint Pause(TimePoint now) override {
    if (now >= silence_.ends() && !refusal_) refusal_ = silence_.Expired();
    return silence_.ends();
  }
  void Take(const Reply& reply, const TypeCatalog& /*types*/) override {
    response_.set_rows_affected(reply.rows_affected());
  }
  void TakeNotices(std::uint32_t /*statement*/, std::vector<v1::Diagnostic> notices) override {
    AppendNotices(std::move(notices), config_.limits.max_response_bytes / 4,
                  *response_.mutable_notices());
  }
  void RestartAt(std::uint32_t /*statement*/) override {}
  const std::optional<Failure>& refusal() const override { return refusal_; }

 private:
  // False if there is no message yet, or there is a refusal.
  bool ReadNext() {
    const MessageReader::State state = reader_.Poll();
    if (state == MessageReader::State::kWaiting) {
      silence_.Start(Clock::now());
      return false;
    }
    silence_.Stop();
    refusal_ = state == MessageReader::State::kMessage
                   ? reader_.Take(request_)
                   : Permanent(v1::FAILURE_CODE_CANCELLED, "The stream ended without a commit.",
                               "Set commit in the last message.");
    if (!refusal_ && !request_.commit())
      reader_.Poll();  // the next arrives while this one is sent on
    return !refusal_;
  }

  const Config& config_;
  MessageReader& reader_;
  v1::CopyInResponse& response_;
  SilenceTimer silence_;
  v1::CopyInRequest request_;
  bool data_taken_ = false;
  std::optional<Failure> refusal_;
};

}  // namespace

Task<Fallible<v1::CopyInResponse>> RunCopyIn(Engine& engine, Call& call, MessageReader& reader) {
  v1::CopyInResponse response;
  CopySource source(engine.config(), engine.TimeFor(call), reader, response);
  std::optional<Failure> failure = co_await source.AwaitFirst(engine, call);
  if (failure) co_return *std::move(failure);
  v1::Statement statement;
  statement.set_sql(source.request().sql());
  auto lone = co_await LoneStatement::Plan(engine, call, statement, source.request().options(),
                                           LeaseKind::kStream, SessionEffects::Copy::kFromClient);
  if (!lone.ok()) co_return std::move(lone.failure());
  failure = co_await lone->Stream(engine, call, source, *response.mutable_info());
  if (failure) co_return *std::move(failure);
  co_return response;
}

}  // namespace pgkeel
