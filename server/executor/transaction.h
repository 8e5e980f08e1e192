// A transaction whose statements arrive one at a time. It takes a connection at its first.
#ifndef PGKEEL_SERVER_EXECUTOR_TRANSACTION_H_
#define PGKEEL_SERVER_EXECUTOR_TRANSACTION_H_

#include <cstdint>
#include <optional>
#include <vector>

#include "pgkeel/v1/query.pb.h"
#include "server/executor/collector.h"
#include "server/executor/lender.h"
#include "server/executor/streams.h"

namespace pgkeel {

class Transaction {
 public:
  // Adds the duration and the states to a failure that travels inside a reply.
  using Stamp = std::function<void(Failure&)>;

  Transaction(const Config& config, Lender& lender, Classifier& classifier, Call& call,
              Inlet& inlet, Outlet& outlet, Stamp stamp);

  // Nothing if it ended as the caller asked.
  Task<std::optional<Failure>> Run();

 private:
  Task<std::optional<Failure>> RunLeased(Exchange& exchange);
  // Answers messages until one is a statement to run, a commit or a rollback.
  Task<std::optional<Failure>> AwaitStep(Exchange* exchange);
  Task<std::optional<Failure>> AwaitMessage(Exchange* exchange);
  std::optional<Failure> ReadOptions();
  Task<std::optional<Failure>> RunStatement(Exchange& exchange, const PlannedStatement& statement);
  Task<bool> FlyStatement(Exchange& exchange, const PlannedStatement& statement,
                          std::uint32_t index, RowSink& sink);
  Task<std::optional<Failure>> Commit(Exchange& exchange);
  void ReplyFailure(Failure failure);
  void ReplyEnded();

  const Config& config_;
  Lender& lender_;
  Classifier& classifier_;
  Call& call_;
  Inlet& inlet_;
  Outlet& outlet_;
  Stamp stamp_;

  CallSetup setup_;
  Budget budget_;
  bool first_message_ = true;
  v1::TransactionRequest message_;
  std::optional<PlannedStatement> planned_;  // of `message_`, if it is a statement
  std::uint32_t statements_ = 0;             // received before `message_`, refused ones included
  std::uint32_t executed_ = 0;
  std::optional<Failure> aborted_by_;
  std::vector<v1::Diagnostic> commit_notices_;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_EXECUTOR_TRANSACTION_H_
