// The C++ client of pgkeel. This header includes all the others.
#ifndef PGKEEL_CLIENT_H_
#define PGKEEL_CLIENT_H_

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "pgkeel/copy.h"           // IWYU pragma: export
#include "pgkeel/expected.h"       // IWYU pragma: export
#include "pgkeel/failure.h"        // IWYU pragma: export
#include "pgkeel/key.h"            // IWYU pragma: export
#include "pgkeel/options.h"        // IWYU pragma: export
#include "pgkeel/packed_reader.h"  // IWYU pragma: export
#include "pgkeel/pending.h"        // IWYU pragma: export
#include "pgkeel/row_stream.h"     // IWYU pragma: export
#include "pgkeel/session.h"        // IWYU pragma: export
#include "pgkeel/statement.h"      // IWYU pragma: export
#include "pgkeel/subscription.h"   // IWYU pragma: export
#include "pgkeel/transaction.h"    // IWYU pragma: export
#include "pgkeel/type_oid.h"       // IWYU pragma: export
#include "pgkeel/v1/admin_service.pb.h"
#include "pgkeel/v1/health.pb.h"
#include "pgkeel/v1/query.pb.h"

// Write pgkeel::Client. The inline namespace only keeps the library's symbols apart from the
// server's, which has a Call, a Transaction and a Name() too.
namespace pgkeel::inline client_library {

class Channel;

// Safe to use from many threads; copies share their connections, which are opened by the first
// call and again whenever they are lost. Every call ends in bounded time. A call is
// repeated only when that cannot apply a write twice, and a failure's outcome covers all attempts.
class Client {
 public:
  struct Replica;

  explicit Client(ClientOptions options = {});

  // One statement in a transaction of its own. The result must fit in one message.
  Expected<v1::QueryResponse> Query(v1::Statement statement, const CallOptions& options = {}) const;

  // One statement with a result of any size. Returns once the columns are known.
  Expected<RowStream> StreamQuery(v1::Statement statement, const CallOptions& options = {},
                                  ProgressCallback on_progress = {}) const;

  // All of the statements or none, in one round trip. A failure has the statement's index.
  Expected<v1::BatchResponse> Batch(std::vector<v1::Statement> statements,
                                    const CallOptions& options = {}) const;

  // Each statement commits alone, and has a result or a failure among the entries.
  Expected<v1::BatchResponse> IndependentBatch(std::vector<v1::Statement> statements,
                                               const CallOptions& options = {}) const;

  // Query() and Batch() without the wait, so that one thread can keep many calls in flight. Those
  // run in no particular order.
  PendingQuery StartQuery(v1::Statement statement, const CallOptions& options = {}) const;
  PendingBatch StartBatch(std::vector<v1::Statement> statements,
                          const CallOptions& options = {}) const;

  Expected<Transaction> Begin(const CallOptions& options = {}) const;

  // Calls `body`, which takes a Transaction& and returns an Expected<T>, then commits if it
  // succeeded and rolls back if not. After a serialization failure, a deadlock or a
  // connection lost before the commit it starts again, so `body` must be safe to repeat.
  // The timeout covers all attempts.
  template <typename Body, typename Result = std::invoke_result_t<Body&, Transaction&>>
  Result RunInTransaction(Body body, const CallOptions& options = {},
                          const RerunPolicy& policy = {}) const {
    std::vector<v1::Diagnostic> unread;
    return RunInTransaction<Body&, Result>(body, options, policy, unread);
  }

  // The same, and sets `commit_notices` to those of the attempt that committed, if one did.
  template <typename Body, typename Result = std::invoke_result_t<Body&, Transaction&>>
  Result RunInTransaction(Body body, const CallOptions& options, const RerunPolicy& policy,
                          std::vector<v1::Diagnostic>& commit_notices) const {
    std::optional<Result> result;
    const auto attempt = [&](Transaction& transaction) -> Expected<void> {
      const Result& returned = result.emplace(body(transaction));
      if (!returned.ok()) return returned.failure();
      return {};
    };
    const Expected<void> committed = RunUntilCommitted(attempt, options, policy, commit_notices);
    if (committed.ok() && result.has_value()) return *std::move(result);
    return committed.failure();
  }

  // The options are the defaults of every step, and their stop token ends the whole session.
  Expected<Session> OpenSession(const CallOptions& options = {}) const;

  // Starts one COPY ... FROM STDIN. A fault in the SQL shows in a later Write() or in Commit().
  Expected<CopyWriter> CopyIn(std::string sql, const CallOptions& options = {}) const;

  // Starts one COPY ... TO STDOUT. Returns once the first bytes, or the end, have come.
  Expected<CopyReader> CopyOut(std::string sql, const CallOptions& options = {}) const;

  // Returns once nothing can be missed without a gap. It uses the stop token and the retry policy
  // of its options, and their timeout for subscribing only.
  Expected<Subscription> Listen(std::vector<std::string> channels,
                                const CallOptions& options = {}) const;

  // What became of a keyed write of this caller.
  Expected<v1::GetWriteResponse> GetWrite(std::string idempotency_key,
                                          const CallOptions& options = {}) const;

  // The same for a write of another caller, which only an admin may ask about.
  Expected<v1::GetWriteResponse> GetWriteOf(std::string caller, std::string idempotency_key,
                                            const CallOptions& options = {}) const;

  // One entry for each address in this client's list, and for each that a name there has now. It is
  // never empty. Looking the names up ends with `connect_timeout`, the timeout or the stop token.
  std::vector<Replica> Replicas(const CallOptions& options = {}) const;

  // The rest concern one replica and are sent once. They use only the timeout, the stop token and
  // the traceparent of their options.

  // Asks grpc.health.v1. The empty name stands for the process, whatever its database does.
  Expected<bool> IsServing(std::string service = "", const CallOptions& options = {}) const;
  Expected<v1::HealthResponse> Health(const CallOptions& options = {}) const;
  Expected<v1::StatsResponse> Stats(const CallOptions& options = {}) const;
  Expected<v1::ResetPoolResponse> ResetPool(const CallOptions& options = {}) const;
  Expected<v1::ListDeadLettersResponse> ListDeadLetters(
      const v1::ListDeadLettersRequest& request = {}, const CallOptions& options = {}) const;
  Expected<v1::RetryDeadLettersResponse> RetryDeadLetters(
      const v1::RetryDeadLettersRequest& request, const CallOptions& options = {}) const;
  Expected<v1::DropDeadLettersResponse> DropDeadLetters(const v1::DropDeadLettersRequest& request,
                                                        const CallOptions& options = {}) const;
  Expected<v1::AdoptSpoolResponse> AdoptSpool(const CallOptions& options = {}) const;
  // Holds new calls back, and returns once none has a connection. The timeout is for that wait.
  // The pause ends by itself after `limit`, which is 60 s if unset.
  Expected<v1::PauseResponse> Pause(std::optional<std::chrono::nanoseconds> limit = std::nullopt,
                                    const CallOptions& options = {}) const;
  Expected<v1::ResumeResponse> Resume(const CallOptions& options = {}) const;
  Expected<v1::ListCallsResponse> ListCalls(const CallOptions& options = {}) const;
  Expected<v1::CancelCallResponse> CancelCall(std::uint64_t id,
                                              const CallOptions& options = {}) const;
  Expected<v1::ListStatementsResponse> ListStatements(const v1::ListStatementsRequest& request = {},
                                                      const CallOptions& options = {}) const;
  Expected<v1::ListCallersResponse> ListCallers(const CallOptions& options = {}) const;
  // A file that could not be read is no failure of the call: look at the response's `problems`.
  Expected<v1::ReloadResponse> Reload(const CallOptions& options = {}) const;
  Expected<v1::GetConfigResponse> GetConfig(const CallOptions& options = {}) const;

 private:
  Expected<Transaction> BeginOnce(const CallOptions& options) const;
  Expected<void> RunUntilCommitted(const std::function<Expected<void>(Transaction&)>& body,
                                   const CallOptions& options, const RerunPolicy& policy,
                                   std::vector<v1::Diagnostic>& commit_notices) const;

  std::shared_ptr<Channel> channel_;
};

struct Client::Replica {
  // The entry of the client's list that led here, such as "pgkeel.internal:50051".
  std::string name;
  // This replica alone, such as "10.0.0.7:50051". It is `name` if that could not be looked up.
  std::string address;
  // It has the same options and calls only `address`, where TLS still checks the host of `name`.
  // A failure says why the name could not be looked up.
  Expected<Client> client;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_H_
