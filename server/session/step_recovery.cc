// What a StepRunner does between steps: it brings the connection in line with what the caller was
// told, and asks a question that the step's own flight did not.
#include "server/postgres/maintenance.h"
#include "server/session/step_runner.h"
#include "server/session/surveyor.h"

namespace pgkeel {
namespace {

class NoRowsMeanwhile final : public NoRows {
 public:
  explicit NoRowsMeanwhile(const Meanwhile& meanwhile) : meanwhile_(meanwhile) {}
  TimePoint Pause(TimePoint now) override { return meanwhile_(now).value_or(kNever); }

 private:
  const Meanwhile& meanwhile_;
};

// Why a connection is of no more use.
Failure LossOf(Exchange& exchange) {
  if (exchange.broken()) return exchange.ExplainLoss();
  return Transient(v1::FAILURE_CODE_CONNECTION_FAILED,
                   "The database did not stop the last step, so its connection was given up.",
                   "If this persists, check the database and the network.");
}

}  // namespace

Task<std::optional<Failure>> StepRunner::Recover(const Meanwhile& meanwhile) {
  Connection& connection = exchange_.connection();
  Pipeline& pipeline = exchange_.pipeline();
  const Duration stall = exchange_.context().config.time.stall_timeout;
  const bool in_transaction = state_.transaction() != Transaction::kNone;
  state_.set_block(in_transaction ? Block::kCallers : Block::kNone);
  if (!in_transaction) frame().Follow(Frame::Phase::kNone);

  const auto unless = [this](bool usable) {
    return usable ? std::nullopt : std::optional(LossOf(exchange_));
  };
  Restored settled = co_await Settle(call_.wakeup(), connection, Clock::now(), stall, meanwhile);
  if (settled == Restored::kDirty) connection.Taint();  // a cancel may still reach it
  if (settled != Restored::kClean && settled != Restored::kDirty) co_return unless(false);
  const Connection::Transaction actual = connection.transaction();
  if (actual == Connection::Transaction::kNone) co_return unless(!in_transaction);
  if (!in_transaction) {
    frame().Rollback();
  } else if (state_.transaction() == Transaction::kFailed &&
             actual == Connection::Transaction::kOpen) {
    pipeline.Send({.purpose = Purpose::kStatement},
                  "SELECT 'pgkeel: a statement of this transaction failed'::pg_catalog.int4", {});
  } else {
    co_return std::nullopt;
  }
  pipeline.Launch();
  settled = co_await Settle(call_.wakeup(), connection, Clock::now() + stall, stall, meanwhile);
  co_return unless(settled == Restored::kClean &&
                   connection.transaction() == (in_transaction ? Connection::Transaction::kAborted
                                                               : Connection::Transaction::kNone));
}

bool StepRunner::HasQuestion() const {
  return state_.question() != SessionState::Question::kNone &&
         state_.transaction() == Transaction::kNone;
}

Task<> StepRunner::Ask(const Meanwhile& meanwhile) {
  flight().Restart();
  NoRowsMeanwhile sink(meanwhile);
  SendSurvey(exchange_, state_);
  co_await flight().FlyCancellable(sink);
  if (LearnFromSurvey(exchange_, state_)) own_limit_ = OwnLimit::kKnown;
  if (HasQuestion()) state_.QuestionFailed();
}

}  // namespace pgkeel
