#include "tests/bench/workloads.h"

#include <absl/strings/str_join.h>
#include <fmt/format.h>

#include <atomic>
#include <random>
#include <vector>

#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

constexpr const char* kPointSelect = "SELECT abalance FROM pgbench_accounts WHERE aid = $1";
constexpr const char* kScriptSelect = "SELECT abalance FROM pgbench_accounts WHERE aid = :aid";
constexpr const char* kCompareBalance = "\\if :abalance != :aid\nSELECT 1 / 0;\n\\endif\n";

std::int64_t Between(std::int64_t low, std::int64_t high) {
  static std::atomic<unsigned> threads = 0;
  thread_local std::mt19937 random(++threads);
  return std::uniform_int_distribution(low, high)(random);
}

std::string PickAccountLine() { return fmt::format("\\set aid random(1, {})\n", kAccounts); }

std::string LimitedTransaction(std::vector<std::string> statements, bool joined) {
  statements.insert(statements.begin(), {"BEGIN", "SET LOCAL statement_timeout = 10000"});
  statements.emplace_back("COMMIT");
  return absl::StrJoin(statements, joined ? " \\;\n" : ";\n") + ";\n";
}

}  // namespace

void PickAccount(v1::Statement& select) {
  if (select.sql().empty()) select = Statement(kPointSelect, {Int(0)});
  select.mutable_params(0)->set_int_value(Between(1, kAccounts));
}

bool HasBalance(const v1::Statement& select, const v1::Result& result) {
  return result.rows_size() == 1 && result.rows(0).values_size() == 1 &&
         result.rows(0).values(0).int_value() == select.params(0).int_value();
}

QueryWork PointSelect() {
  return {&v1::DatabaseService::Stub::AsyncQuery,
          [](v1::QueryRequest& request) { PickAccount(*request.mutable_statement()); },
          [](const auto& request, const grpc::Status& status, const auto& response) {
            return status.ok() && HasBalance(request.statement(), response.result());
          }};
}

QueryWork PointSelectInTurns(int texts) {
  QueryWork work = PointSelect();
  work.prepare = [texts](v1::QueryRequest& request) {
    PickAccount(*request.mutable_statement());
    request.mutable_statement()->set_sql(fmt::format("{} -- {}", kPointSelect, Between(1, texts)));
  };
  return work;
}

QueryWork PointSelectAsTenants(int tenants) {
  QueryWork work = PointSelect();
  work.prepare = [tenants](v1::QueryRequest& request) {
    PickAccount(*request.mutable_statement());
    (*request.mutable_options()->mutable_settings())["app.tenant"] =
        std::to_string(Between(1, tenants));
  };
  return work;
}

QueryWork PointSelectInFunction(Sql session) {
  session.Exec(
      fmt::format("CREATE FUNCTION balance(int) RETURNS int LANGUAGE plpgsql AS "
                  "$$BEGIN RETURN ({}); END$$",
                  kPointSelect));
  QueryWork work = PointSelect();
  work.prepare = [](v1::QueryRequest& request) {
    PickAccount(*request.mutable_statement());
    request.mutable_statement()->set_sql("SELECT balance($1)");
  };
  return work;
}

BatchWork PointSelects(int count) {
  return {&v1::DatabaseService::Stub::AsyncBatch,
          [count](v1::BatchRequest& request) {
            while (request.statements_size() < count) request.add_statements();
            for (v1::Statement& select : *request.mutable_statements()) PickAccount(select);
          },
          [count](const auto& request, const grpc::Status& status, const auto& response) {
            bool right = status.ok() && response.entries_size() == count;
            for (int i = 0; right && i < count; ++i) {
              right = HasBalance(request.statements(i), response.entries(i).result());
            }
            return right;
          }};
}

BatchWork Transfer() {
  return {
      &v1::DatabaseService::Stub::AsyncBatch,
      [](v1::BatchRequest& request) {
        const v1::Value aid = Int(Between(1, kAccounts));
        const v1::Value bid = Int(Between(1, kScale));
        const v1::Value tid = Int(Between(1, 10 * kScale));
        const v1::Value delta = Int(Between(-5000, 5000));
        request.Clear();
        const auto add = [&](const char* sql, const std::vector<v1::Value>& params) {
          *request.add_statements() = Statement(sql, params);
        };
        add("UPDATE pgbench_accounts SET abalance = abalance + $1 WHERE aid = $2", {delta, aid});
        add(kPointSelect, {aid});
        add("UPDATE pgbench_tellers SET tbalance = tbalance + $1 WHERE tid = $2", {delta, tid});
        add("UPDATE pgbench_branches SET bbalance = bbalance + $1 WHERE bid = $2", {delta, bid});
        add("INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) "
            "VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP)",
            {tid, bid, aid, delta});
      },
      [](const auto& /*request*/, const grpc::Status& status, const auto& response) {
        return status.ok() && response.entries_size() == 5 &&
               std::ranges::all_of(response.entries(), [](const v1::BatchEntry& entry) {
                 return entry.result().rows_affected() == 1;
               });
      }};
}

Work<v1::HealthRequest, v1::HealthResponse> HealthCall() {
  return {&v1::DatabaseService::Stub::AsyncHealth, [](v1::HealthRequest& /*request*/) {},
          [](const auto& /*request*/, const grpc::Status& status, const auto& response) {
            return status.ok() && response.state() == v1::LIFECYCLE_STATE_HEALTHY;
          }};
}

Script PointSelectScript() {
  const std::string select = PickAccountLine() + kScriptSelect;
  return {select + ";\n", select + " \\gset\n" + kCompareBalance};
}

Script FlightScript() {
  return {R"(\startpipeline
BEGIN;
SELECT set_config('statement_timeout', '10000', true), current_setting('synchronous_standby_names'),
  set_config('DateStyle', 'ISO', true), date_part('epoch', clock_timestamp());
)" + PointSelectScript().timed +
          R"(COMMIT;
RESET ALL;
CLOSE ALL;
UNLISTEN *;
DISCARD SEQUENCES;
SELECT num_nulls(set_config('session_authorization', NULL, false), pg_advisory_unlock_all(), setseed(0.5)),
  current_setting('synchronous_standby_names'), date_part('epoch', clock_timestamp()), pg_my_temp_schema();
\endpipeline
)"};
}

Script PipelinedSelectsScript(int count) {
  std::string script = "\\startpipeline\n";
  for (int i = 0; i < count; ++i) script += PointSelectScript().timed;
  return {script + "\\endpipeline\n"};
}

Script SelectBeforeResetScript(bool joined) {
  const std::string limit = "SET statement_timeout = 10000";
  if (!joined)
    return {PickAccountLine() + "\\startpipeline\n" + limit + ";\n" + kScriptSelect +
            ";\n\\endpipeline\n"};
  const std::string select = PickAccountLine() + limit + " \\;\n" + kScriptSelect;
  return {select + ";\n", select + " \\gset\n" + kCompareBalance};
}

Script LimitedSelectScript(bool joined) {
  return {PickAccountLine() + LimitedTransaction({kScriptSelect}, joined)};
}

Script LimitedTransferScript(bool joined) {
  const std::string picks = fmt::format(
      "\\set bid random(1, {})\n\\set tid random(1, {})\n\\set delta random(-5000, 5000)\n", kScale,
      10 * kScale);
  return {PickAccountLine() + picks +
          LimitedTransaction(
              {"UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid",
               kScriptSelect,
               "UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :tid",
               "UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = :bid",
               ("INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) "
                "VALUES (:tid, :bid, :aid, :delta, CURRENT_TIMESTAMP)")},
              joined)};
}

}  // namespace pgkeel::test
