// What a trace is told of one call, step or statement, and its form in OTLP.
#ifndef PGKEEL_SERVER_TELEMETRY_TRACES_SPAN_H_
#define PGKEEL_SERVER_TELEMETRY_TRACES_SPAN_H_

#include <chrono>
#include <cstdint>
#include <span>
#include <string>

#include "server/config/config.h"
#include "server/telemetry/names.h"
#include "server/telemetry/traces/trace.h"

namespace pgkeel {

// It holds shapes, and never a value or PostgreSQL's words about one.
struct Span {
  Trace trace;
  std::uint64_t id = 0;
  std::chrono::system_clock::time_point end;
  Duration taken{};
  Duration queued{};
  int attempts = 0;
  Rpc rpc = Rpc::kQuery;
  std::string caller;
  std::size_t statements = 0;
  std::string summary;
  std::string sql;
  v1::FailureCode code = v1::FAILURE_CODE_UNSPECIFIED;  // which is a success
  v1::Outcome outcome = v1::OUTCOME_UNSPECIFIED;
  std::string sqlstate;
};

// An ExportTraceServiceRequest.
std::string EncodeSpans(std::span<const Span> spans, const TraceConfig& config,
                        const std::string& database);

// How many spans an ExportTraceServiceResponse says were not taken.
std::size_t RejectedSpans(const std::string& response);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_TELEMETRY_TRACES_SPAN_H_
