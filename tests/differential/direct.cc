#include "tests/differential/direct.h"

#include <libpq-fe.h>

#include <array>
#include <cstdlib>
#include <memory>
#include <utility>
#include <vector>

#include "absl/strings/str_cat.h"
#include "tests/support/sql.h"
#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

v1::Diagnostic DiagnosticOf(const PGresult* result) {
  const auto field = [result](int code) {
    const char* value = PQresultErrorField(result, code);
    return std::string(value == nullptr ? "" : value);
  };
  v1::Diagnostic diagnostic;
  diagnostic.set_severity(field(PG_DIAG_SEVERITY_NONLOCALIZED));
  diagnostic.set_sqlstate(field(PG_DIAG_SQLSTATE));
  diagnostic.set_message(field(PG_DIAG_MESSAGE_PRIMARY));
  diagnostic.set_detail(field(PG_DIAG_MESSAGE_DETAIL));
  diagnostic.set_hint(field(PG_DIAG_MESSAGE_HINT));
  diagnostic.set_position(std::stoi("0" + field(PG_DIAG_STATEMENT_POSITION)));
  diagnostic.set_schema(field(PG_DIAG_SCHEMA_NAME));
  diagnostic.set_table(field(PG_DIAG_TABLE_NAME));
  diagnostic.set_column(field(PG_DIAG_COLUMN_NAME));
  diagnostic.set_constraint(field(PG_DIAG_CONSTRAINT_NAME));
  diagnostic.set_context(field(PG_DIAG_CONTEXT));
  diagnostic.set_internal_query(field(PG_DIAG_INTERNAL_QUERY));
  diagnostic.set_datatype(field(PG_DIAG_DATATYPE_NAME));
  return diagnostic;
}

struct DirectReply {
  bool failed() const {
    return PQresultStatus(result.get()) != PGRES_COMMAND_OK &&
           PQresultStatus(result.get()) != PGRES_TUPLES_OK;
  }

  std::shared_ptr<PGresult> result;
  Notices notices;
};

class DirectSession {
 public:
  DirectSession(const std::string& url, const Call& call) : sql_(url) {
    // Naming only a style of output leaves the order of day and month as it is.
    sql_.Exec(
        "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'postgres';"
        "SET extra_float_digits = 3; SET bytea_output = 'hex'");
    constexpr std::array kLevels = {"", "read committed", "repeatable read", "serializable"};
    CallSettings settings = call.settings;
    if (call.isolation != v1::ISOLATION_UNSPECIFIED) {
      settings["default_transaction_isolation"] = kLevels.at(call.isolation);
    }
    if (call.read_only) settings["default_transaction_read_only"] = "on";
    if (call.deferrable) settings["default_transaction_deferrable"] = "on";
    Apply(settings);
    PQsetNoticeReceiver(
        sql_.handle(),
        [](void* notices, const PGresult* notice) {
          *static_cast<Notices*>(notices)->Add() = DiagnosticOf(notice);
        },
        &notices_);
  }
  DirectSession(const DirectSession&) = delete;
  DirectSession& operator=(const DirectSession&) = delete;

  void Apply(const CallSettings& settings) {
    for (const auto& [name, value] : settings) {
      sql_.Exec("SELECT pg_catalog.set_config($1, $2, false)", {name, value});
    }
  }

  DirectReply Send(const Step& step) {
    std::vector<std::string> texts;
    texts.reserve(step.params.size());  // so that pointers into it stay valid
    std::vector<const char*> values;
    std::vector<Oid> types;
    for (const Param& param : step.params) {
      texts.push_back(param.spelling.value_or(Spell(param.value)));
      values.push_back(param.value.has_null_value() ? nullptr : texts.back().c_str());
      types.push_back(static_cast<Oid>(param.type));
    }
    DirectReply reply;
    reply.result.reset(PQexecParams(sql_.handle(), step.sql.c_str(), static_cast<int>(types.size()),
                                    types.data(), values.data(), nullptr, nullptr, 0),
                       PQclear);
    reply.notices.Swap(&notices_);
    return reply;
  }

 private:
  Notices notices_;
  Sql sql_;
};

void Record(const DirectReply& reply, Catalogue& catalogue, Transcript& transcript) {
  PGresult* raw = reply.result.get();
  if (reply.failed()) {
    v1::Failure failure;
    *failure.mutable_postgres() = DiagnosticOf(raw);
    *failure.mutable_notices() = reply.notices;
    transcript.Add(failure);
    return;
  }
  v1::Result result;
  for (int i = 0; i < PQnfields(raw); ++i) {
    v1::Column& column = *result.add_columns();
    column.set_name(PQfname(raw, i));
    column.set_type_oid(PQftype(raw, i));
    column.set_type_name(catalogue.Name(PQftype(raw, i)));
    column.set_type_modifier(PQfmod(raw, i));
  }
  for (int r = 0; r < PQntuples(raw); ++r) {
    v1::Row& row = *result.add_rows();
    for (int i = 0; i < PQnfields(raw); ++i) {
      *row.add_values() = PQgetisnull(raw, r, i) != 0
                              ? Null()
                              : catalogue.Read(PQftype(raw, i), PQgetvalue(raw, r, i));
    }
  }
  result.set_command_tag(PQcmdStatus(raw));
  result.set_rows_affected(std::strtoull(PQcmdTuples(raw), nullptr, 10));
  *result.mutable_notices() = reply.notices;
  transcript.Add(result);
}

// A batch that fails has no results, only its error and every notice before that. One that commits
// has the commit's notices with its last result.
void RunAtomically(DirectSession& session, const Call& call, Catalogue& catalogue,
                   Transcript& transcript) {
  std::vector<Step> steps = call.steps;
  steps.push_back({"COMMIT"});
  std::vector<DirectReply> replies;
  Notices so_far;
  session.Send({"BEGIN"});
  for (const Step& step : steps) {
    DirectReply reply = session.Send(step);
    so_far.MergeFrom(reply.notices);
    if (reply.failed()) {
      reply.notices = so_far;
      Record(reply, catalogue, transcript);
      if (replies.size() < call.steps.size()) {
        transcript.AddLine(absl::StrCat("at statement ", replies.size()));
      }
      return;
    }
    replies.push_back(std::move(reply));
  }
  const Notices of_commit = replies.back().notices;
  replies.pop_back();
  replies.back().notices.MergeFrom(of_commit);
  for (const DirectReply& reply : replies) Record(reply, catalogue, transcript);
}

void RunStepByStep(DirectSession& session, const Call& call, Catalogue& catalogue,
                   Transcript& transcript) {
  std::vector<DirectReply> replies;
  session.Send({"BEGIN"});
  for (const Step& step : call.steps) replies.push_back(session.Send(step));
  const DirectReply commit = session.Send({"COMMIT"});
  // Only now can the catalogue see the transaction's own types.
  for (const DirectReply& reply : replies) Record(reply, catalogue, transcript);
  if (commit.failed()) {
    Record(commit, catalogue, transcript);
    transcript.AddLine("ROLLBACK");
  } else {
    transcript.Add(commit.notices);
    transcript.AddLine(PQcmdStatus(commit.result.get()));
  }
}

}  // namespace

Transcript Direct::Run(const Call& call, Route route) {
  Transcript transcript;
  if (route == Route::kQuery || route == Route::kStream) {
    for (const Step& step : call.steps) {
      Record(DirectSession(url_, call).Send(step), catalogue_, transcript);
    }
    return transcript;
  }
  DirectSession session(url_, call);
  if (route == Route::kAtomicBatch) {
    RunAtomically(session, call, catalogue_, transcript);
  } else if (route == Route::kTransaction) {
    RunStepByStep(session, call, catalogue_, transcript);
  } else {
    for (const Step& step : call.steps) {
      Record(session.Send(step), catalogue_, transcript);
      session.Apply(call.settings);
    }
  }
  return transcript;
}

}  // namespace pgkeel::test
