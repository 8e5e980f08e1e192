#include "client/command/script/script_transaction.h"

#include <string>
#include <utility>

#include "client/command/run_deadline.h"

namespace pgkeel::command {
namespace {

class PlainTransaction final : public ScriptTransaction {
 public:
  explicit PlainTransaction(Transaction transaction) : transaction_(std::move(transaction)) {}

  Expected<v1::Result> Execute(v1::Statement statement, StepOptions /*step*/) override {
    return transaction_.Execute(std::move(statement));
  }

  Expected<std::vector<v1::Diagnostic>> Commit() override {
    if (const Expected<void> done = transaction_.Commit(); !done.ok()) return done.failure();
    return transaction_.commit_notices();
  }

  void Rollback() override { transaction_.Rollback(); }
  bool in_block() const override { return true; }

 private:
  Transaction transaction_;
};

class SessionTransaction final : public ScriptTransaction {
 public:
  SessionTransaction(Session session, RunDeadline deadline)
      : session_(std::move(session)), deadline_(deadline) {}

  Expected<v1::Result> Execute(v1::Statement statement, StepOptions step) override {
    const auto left = deadline_.Left();
    if (!left.ok()) return left.failure();
    step.timeout = *left;
    return session_.Execute(std::move(statement), step);
  }

  Expected<std::vector<v1::Diagnostic>> Commit() override {
    const Expected<v1::Result> result = Execute(Sql("COMMIT"), {});
    session_.Close();
    if (result.ok()) return std::vector(result->notices().begin(), result->notices().end());
    v1::Failure failure = result.failure();
    if (failure.outcome() == v1::OUTCOME_NOT_EXECUTED) failure.set_outcome(v1::OUTCOME_ROLLED_BACK);
    return failure;
  }

  void Rollback() override { session_.Close(); }
  bool in_block() const override { return session_.transaction() != v1::TRANSACTION_STATE_NONE; }

 private:
  Session session_;
  RunDeadline deadline_;
};

std::string BeginSql(const CallOptions& options) {
  std::string sql = "BEGIN";
  if (options.isolation == v1::ISOLATION_READ_COMMITTED) sql += " ISOLATION LEVEL READ COMMITTED";
  if (options.isolation == v1::ISOLATION_REPEATABLE_READ) sql += " ISOLATION LEVEL REPEATABLE READ";
  if (options.isolation == v1::ISOLATION_SERIALIZABLE) sql += " ISOLATION LEVEL SERIALIZABLE";
  if (options.read_only) sql += " READ ONLY";
  if (options.deferrable) sql += " DEFERRABLE";
  return sql;
}

}  // namespace

Expected<std::unique_ptr<ScriptTransaction>> ScriptTransaction::Begin(const Client& client,
                                                                      const CallOptions& options,
                                                                      bool needs_session) {
  if (!needs_session) {
    Expected<Transaction> transaction = client.Begin(options);
    if (!transaction.ok()) return transaction.failure();
    return std::unique_ptr<ScriptTransaction>(
        std::make_unique<PlainTransaction>(*std::move(transaction)));
  }
  Expected<std::unique_ptr<ScriptTransaction>> begun = OpenWithoutBegin(client, options);
  if (!begun.ok()) return begun;
  if (const Expected<v1::Result> result = (*begun)->Execute(Sql(BeginSql(options)), {});
      !result.ok()) {
    v1::Failure failure = result.failure();
    failure.set_outcome(v1::OUTCOME_NOT_EXECUTED);  // of the script
    return failure;
  }
  return begun;
}

Expected<std::unique_ptr<ScriptTransaction>> ScriptTransaction::OpenWithoutBegin(
    const Client& client, const CallOptions& options) {
  const RunDeadline deadline(options);
  Expected<Session> session = client.OpenSession(options);
  if (!session.ok()) return session.failure();
  return std::unique_ptr<ScriptTransaction>(
      std::make_unique<SessionTransaction>(*std::move(session), deadline));
}

}  // namespace pgkeel::command
