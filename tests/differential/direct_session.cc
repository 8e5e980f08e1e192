#include "tests/differential/direct_session.h"

#include <libpq-fe.h>

#include <array>
#include <memory>
#include <stdexcept>

#include "absl/strings/str_format.h"
#include "absl/strings/str_replace.h"
#include "tests/differential/libpq_forms.h"
#include "tests/support/production_shape.h"

namespace pgkeel::test {
namespace {

std::string WithStartUpParameters(std::string url, const CallSettings& settings) {
  std::string options = "-c TimeZone=UTC -c IntervalStyle=postgres -c extra_float_digits=3";
  options += " -c bytea_output=hex -c DateStyle=ISO,";
  options += ProductionShape::Chosen() ? "DMY" : "MDY";
  for (const auto& [name, value] : settings) {
    options += " -c " + name + "=" + absl::StrReplaceAll(value, {{"\\", "\\\\"}, {" ", "\\ "}});
  }
  url += "&options=";
  for (const unsigned char byte : options) url += absl::StrFormat("%%%02x", byte);
  return url;
}

std::string ReadCopyData(PGconn* connection) {
  std::string data;
  char* row = nullptr;
  for (int size = 0; (size = PQgetCopyData(connection, &row, 0)) > 0; PQfreemem(row)) {
    data.append(row, size);
  }
  return data;
}

v1::TransactionState TransactionOf(const PGconn* connection) {
  switch (PQtransactionStatus(connection)) {
    case PQTRANS_IDLE:
      return kNoTransaction;
    case PQTRANS_INTRANS:
      return kOpenTransaction;
    case PQTRANS_INERROR:
      return kFailedTransaction;
    default:
      throw std::runtime_error(std::string("the direct connection: ") + PQerrorMessage(connection));
  }
}

}  // namespace

DirectSession::DirectSession(const std::string& url, const CallSettings& settings)
    : sql_(WithStartUpParameters(url, settings)) {
  CollectNotices(sql_, notices_);
}

DirectSession::~DirectSession() {
  for (const char* command : {"ROLLBACK", "DISCARD ALL"}) PQclear(PQexec(sql_.handle(), command));
}

void DirectSession::Send(const SessionStep& step) {
  PGconn* connection = sql_.handle();
  if (step.form == SessionStep::Form::kScript) {
    PQsendQuery(connection, step.Sql().c_str());
    return;
  }
  const bool pipelined = step.form == SessionStep::Form::kStatements;
  if (pipelined) PQenterPipelineMode(connection);
  for (const Step& statement : step.statements) {
    const BoundParams bound(statement);
    PQsendQueryParams(connection, statement.sql.c_str(), bound.count(), bound.types(),
                      bound.values(), nullptr, nullptr, 0);
  }
  if (pipelined) PQpipelineSync(connection);
}

void DirectSession::Cancel() {
  const std::unique_ptr<PGcancel, void (*)(PGcancel*)> request(PQgetCancel(sql_.handle()),
                                                               PQfreeCancel);
  std::array<char, 256> error{};
  if (PQcancel(request.get(), error.data(), error.size()) == 0) {
    throw std::runtime_error(error.data());
  }
}

StepAnswer DirectSession::Await(const SessionStep& step, Catalogue& catalogue) {
  PGconn* connection = sql_.handle();
  StepAnswer answer;
  while (PQstatus(connection) == CONNECTION_OK) {
    const std::unique_ptr<PGresult, void (*)(PGresult*)> raw(PQgetResult(connection), PQclear);
    if (raw == nullptr && PQpipelineStatus(connection) == PQ_PIPELINE_OFF) break;
    if (raw == nullptr) continue;
    switch (PQresultStatus(raw.get())) {
      case PGRES_COMMAND_OK:
      case PGRES_TUPLES_OK:
        answer.results.push_back(ResultOf(raw.get(), catalogue));
        answer.results.back().mutable_notices()->Swap(&notices_);
        break;
      case PGRES_COPY_IN:
        PQputCopyData(connection, step.copy_data.data(), static_cast<int>(step.copy_data.size()));
        PQputCopyEnd(connection, nullptr);
        break;
      case PGRES_COPY_OUT:
        answer.copied += ReadCopyData(connection);
        break;
      case PGRES_FATAL_ERROR:
        answer.failure.set_code(v1::FAILURE_CODE_QUERY_ERROR);
        answer.failure.set_statement_index(static_cast<int>(answer.results.size()));
        *answer.failure.mutable_postgres() = DiagnosticOf(raw.get());
        answer.failure.mutable_notices()->Swap(&notices_);
        break;
      case PGRES_PIPELINE_SYNC:
        PQexitPipelineMode(connection);
        break;
      default:  // an empty text, or a statement that an error skipped
        break;
    }
  }
  // Those of an implicit commit.
  if (!answer.results.empty()) answer.results.back().mutable_notices()->MergeFrom(notices_);
  notices_.Clear();
  answer.transaction = TransactionOf(connection);
  return answer;
}

}  // namespace pgkeel::test
