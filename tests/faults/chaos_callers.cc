#include "tests/faults/chaos_callers.h"

#include <gmock/gmock.h>

#include <deque>
#include <string>
#include <thread>

#include "tests/support/copy_calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/session_call.h"
#include "tests/support/wire_client.h"

namespace pgkeel::test {
namespace {

v1::Statement Insert(int id, std::mt19937& random) {
  const double pause = random() % 5 == 0 ? 0.001 * static_cast<double>(random() % 60) : 0;
  return Statement(
      "INSERT INTO t SELECT $1::int / $3 FROM pg_sleep($2) RETURNING id, current_setting('app.id')",
      {Int(id), Double(pause), Int(random() % 20 == 0 ? 0 : 1)});
}

void ExpectOwnAnswer(const v1::Result& result, int id, int call) {
  ASSERT_EQ(result.rows_size(), 1);
  EXPECT_EQ(result.rows(0).values(0), Int(id));
  EXPECT_EQ(result.rows(0).values(1), Text(std::to_string(call)));
}

// Inserts three rows: by one statement, by a COPY, and in a transaction. With a pin, each sees the
// setting that the session made, or the session has ended.
void UseASession(const Server& server, v1::CallOptions options, int id, Claims& claims,
                 std::mt19937& random) {
  const bool pinned = random() % 2 == 0;
  if (pinned) options.clear_settings();
  SessionCall session(server, {.options = options});
  if (pinned && !session.Run("SET app.id = " + std::to_string(id)).ok()) return;
  const auto insert = [&](int row) {
    v1::SessionRequest step;
    *step.mutable_statement() = Insert(row, random);
    session.Send(step);
    if (random() % 4 == 0) session.SendCancel();
    StepAnswer answer = session.Await();
    if (answer.ok()) ExpectOwnAnswer(answer.results.at(0), row, id);
    return answer;
  };

  const StepAnswer alone = insert(id);
  claims.Add(id, alone);
  if (alone.ended) return;
  const StepAnswer copied =
      session.Run(StatementStep("COPY t FROM STDIN"), std::to_string(id + 1) + "\n");
  claims.Add(id + 1, copied);
  if (!session.Run("BEGIN").ok()) return;
  if (insert(id + 2).ok()) {
    claims.Add(id + 2, session.Run("COMMIT"));
  } else {
    claims.Add(id + 2, kRolledBack);
  }
}

void UseCopy(const Server& server, const v1::CallOptions& options, int id, Claims& claims,
             std::mt19937& random) {
  CopyInCall load(server, "COPY t FROM STDIN", {.options = options});
  load.Send(std::to_string(id) + (random() % 10 == 0 ? "\nbad\n" : "\n"));
  claims.Add(id, (random() % 5 == 0 ? load.Close() : load.Commit()).status);

  const std::string next = std::to_string(id + 1);
  const CopyOutAnswer out = CopyOutCall(server,
                                        "COPY (INSERT INTO t VALUES (" + next +
                                            ") RETURNING id, current_setting('app.id')) TO STDOUT",
                                        {.options = options})
                                .Finish();
  EXPECT_TRUE(!out.ok() || out.data == next + "\t" + std::to_string(id) + "\n") << out.data;
  claims.Add(id + 1, out.status);
}

// Three calls in one message, of which one is a batch. One may be cancelled, or all abandoned.
void UseMultiplex(const Server& server, v1::CallOptions options, int id, Claims& claims,
                  std::mt19937& random) {
  v1::MultiplexRequest message;
  for (int row = id; row < id + 3; ++row) {
    (*options.mutable_settings())["app.id"] = std::to_string(row);
    v1::QueryRequest query;
    *query.mutable_statement() = Insert(row, random);
    *query.mutable_options() = options;
    v1::BatchRequest batch = BatchOf({query.statement()});
    *batch.mutable_options() = options;
    row == id ? AddCall(message, row, batch) : AddCall(message, row, query);
  }
  MultiplexStream stream(server);
  stream.Send(message);
  std::this_thread::sleep_for(std::chrono::microseconds(random() % 5000));
  if (random() % 2 == 0) stream.SendCancel(id + random() % 3);
  if (random() % 10 == 0) {
    for (int row = id; row < id + 3; ++row) claims.Add(row, kUnknown);
    return;
  }
  EXPECT_THAT(stream.Close(), Succeeds());
  for (int row = id; row < id + 3; ++row) {
    const MultiplexedAnswer answer = stream.Await(row);
    claims.Add(row, answer);
    if (!answer.ok()) continue;
    ExpectOwnAnswer(row == id ? answer.message.batch().entries().at(0).result() : answer.result(),
                    row, row);
  }
  EXPECT_EQ(stream.unclaimed(), 0U);
}

// Inserts one row, and returns so many rows of 1 kB.
std::string InsertAndReturn(int id, int kilobytes) {
  return "WITH new AS (INSERT INTO t VALUES (" + std::to_string(id) +
         ")) SELECT repeat('x', 1000) FROM generate_series(1, " + std::to_string(kilobytes) + ")";
}

// Around the idle limits of the test, so that they fire on some turns and not on others.
void Dawdle(std::mt19937& random) {
  std::this_thread::sleep_for(std::chrono::milliseconds(100 + random() % 500));
}

void StopReading(const Server& server, int id, Claims& claims, std::mt19937& random) {
  const auto size = [&] { return static_cast<int>(random() % 400); };
  SessionCall session(server, {.channel = NarrowChannel(server)});
  session.Send(StatementStep(InsertAndReturn(id, size())));
  session.Send(StatementStep(InsertAndReturn(id + 1, size())));
  CopyOutCall out(server, "COPY (" + InsertAndReturn(id + 2, size()) + ") TO STDOUT",
                  {.channel = NarrowChannel(server)});
  Dawdle(random);
  claims.Add(id, session.Await());
  claims.Add(id + 1, session.Await());
  claims.Add(id + 2, out.Finish().status);
}

void FloodTheQueue(const Server& server, std::mt19937& random) {
  std::deque<SessionCall> sessions;
  for (int i = 0; i < 100; ++i) {
    sessions.emplace_back(server).Send(
        StatementStep(i % 3 == 0 ? "SELECT pg_sleep(300)" : "BEGIN"));
  }
  Dawdle(random);
}

void IdleInATransaction(const Server& server, int id, Claims& claims, std::mt19937& random) {
  SessionCall session(server);
  if (!session.Script("BEGIN;" + InsertAndReturn(id, 0)).ok()) {
    claims.Add(id, kRolledBack);
    return;
  }
  Dawdle(random);
  claims.Add(id, session.Run("COMMIT"));
}

}  // namespace

void TakeATurnOnThePort(int port, const std::string& database, Claims& claims,
                        std::mt19937& random) {
  namespace pq = wire_message;
  const int id = claims.NextId();
  const std::string own = std::to_string(id);
  WireClient client(port);
  const std::string limit = std::to_string(random() % 3 == 0 ? 5 + random() % 60 : 2000);
  if (!client.LogIn({{"user", "any"}, {"database", database}, {"statement_timeout", limit}}).ok() ||
      !client.Run("SET app.id = " + own).ok()) {
    return;
  }
  const std::string sql =
      "INSERT INTO t SELECT $1::int FROM pg_sleep($2) RETURNING current_setting('app.id')";
  if (!client.Exchange(pq::Parse("insert", sql) + pq::Sync()).ok()) return;
  const auto insert = [&](int row) {
    const std::string pause = random() % 5 == 0 ? "0.03" : "0";
    client.Send(pq::Bind("", "insert", {std::to_string(row), pause}) + pq::Execute("") +
                pq::Sync());
    if (random() % 4 == 0) client.Cancel();
    WireAnswer answer = client.Await();
    EXPECT_TRUE(answer.ok() ? answer.Text() == own : !answer.sqlstate.empty()) << answer;
    return answer;
  };

  const WireAnswer alone = insert(id);
  claims.Add(id, alone.outcome());
  if (alone.status != 'I') return;
  const WireAnswer copied =
      client.Exchange(pq::Simple("COPY t FROM STDIN") +
                      pq::Typed('d', std::to_string(id + 1) + "\n") + pq::Typed('c', ""));
  claims.Add(id + 1, copied.outcome());
  if (!client.Run("BEGIN").ok()) return;
  claims.Add(id + 2, insert(id + 2).ok() ? client.Run("COMMIT").outcome() : kRolledBack);
}

void TakeAnImpoliteTurn(const Server& server, Claims& claims, std::mt19937& random) {
  const int id = claims.NextId();
  const auto kind = random() % 8;
  if (kind < 2) {
    StopReading(server, id, claims, random);
  } else if (kind == 2) {
    FloodTheQueue(server, random);
  } else if (kind == 3) {
    IdleInATransaction(server, id, claims, random);
  } else {
    // Half of these commit and then fail, over a result that is too large.
    const auto stub = v1::DatabaseService::NewStub(server.NewChannel(Retries::kByPolicy));
    claims.Add(id, Query(*stub, Request(InsertAndReturn(id, kind % 2 == 0 ? 1 : 260))).status);
  }
}

void TakeATurn(const Server& server, Claims& claims, std::mt19937& random) {
  const int id = claims.NextId();
  v1::CallOptions options;
  (*options.mutable_settings())["app.id"] = std::to_string(id);
  Set(options.mutable_timeout(),
      std::chrono::milliseconds(random() % 3 == 0 ? 5 + random() % 60 : 2000));
  const auto kind = random() % 11;
  if (kind >= 9) {
    UseMultiplex(server, options, id, claims, random);
  } else if (kind == 8) {
    UseCopy(server, options, id, claims, random);
  } else if (kind >= 6) {
    UseASession(server, options, id, claims, random);
  } else if (kind < 3) {
    v1::QueryRequest request;
    *request.mutable_statement() = Insert(id, random);
    *request.mutable_options() = options;
    BackgroundQuery call(server, request);
    if (kind == 0) {
      std::this_thread::sleep_for(std::chrono::microseconds(random() % 5000));
      call.Cancel();
    }
    if (call.Await().ok()) ExpectOwnAnswer(call.Await().result(), id, id);
    claims.Add(id, call.Await().status);
  } else if (kind < 5) {
    v1::BatchRequest request =
        BatchOf({Insert(id, random), Insert(id + 1, random), Insert(id + 2, random)},
                kind == 3 ? Mode::kAtomic : Mode::kIndependent);
    *request.mutable_options() = options;
    const BatchAnswer answer = Batch(server, request);
    for (int i = 0; i < 3; ++i) {
      claims.Add(id + i, answer.status);
      if (!answer.ok()) continue;
      if (answer.response.entries(i).has_failure()) {
        claims.Add(id + i, answer.FailureOf(i).outcome());
      } else {
        ExpectOwnAnswer(answer.response.entries(i).result(), id + i, id);
      }
    }
  } else {
    Txn txn(server, options);
    const v1::Statement insert = Insert(id, random);
    const auto reply = txn.Run(insert.sql(), {insert.params().begin(), insert.params().end()});
    if (reply.has_result()) ExpectOwnAnswer(reply.result(), id, id);
    claims.Add(id, txn.Commit().status);
  }
}

}  // namespace pgkeel::test
