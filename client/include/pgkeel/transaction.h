// A transaction that is run step by step.
#ifndef PGKEEL_TRANSACTION_H_
#define PGKEEL_TRANSACTION_H_

#include <memory>
#include <optional>
#include <vector>

#include "pgkeel/expected.h"
#include "pgkeel/v1/query.pb.h"

namespace pgkeel::inline client_library {

class Call;

// It holds one of the service's connections until it ends, and rolls back unless Commit()
// succeeds. For one thread at a time; it may outlive its Client.
class Transaction {
 public:
  Transaction(Transaction&& other) noexcept;
  Transaction& operator=(Transaction&& other) noexcept;
  ~Transaction();

  // After an SQL error the transaction is still open(), for ROLLBACK TO SAVEPOINT. After a timeout
  // or a lost connection it is not, and every later step returns that same failure.
  Expected<v1::Result> Execute(v1::Statement statement);

  // Succeeds only when PostgreSQL confirmed the commit.
  Expected<void> Commit();

  // What a successful Commit() raised, as from deferred triggers. A failed one has its notices in
  // its Failure.
  const std::vector<v1::Diagnostic>& commit_notices() const { return commit_notices_; }

  // Ends the transaction, if it is open, and waits until its locks are released. It cannot fail:
  // a transaction that the service no longer hears from rolls back too.
  void Rollback();

  bool open() const { return call_ != nullptr; }

 private:
  friend class Client;

  explicit Transaction(std::unique_ptr<Call> call);

  // Sends one message and returns its reply. A failure here has ended the transaction.
  Expected<v1::TransactionResponse> Step(const v1::TransactionRequest& request);
  v1::Failure Ended() const;

  std::unique_ptr<Call> call_;
  bool committed_ = false;
  bool lost_conflict_ = false;          // a conflict aborted it, and no savepoint has undone that
  std::optional<v1::Failure> failure_;  // what ended it
  std::vector<v1::Diagnostic> commit_notices_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_TRANSACTION_H_
