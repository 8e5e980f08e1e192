// Brings gRPC's own errors into the structured log.
#include "server/front/grpc/transport.h"

#include <fmt/core.h>
#include <grpc/support/log.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>

namespace pgkeel {
namespace {

// NOLINTNEXTLINE(cppcoreguidelines-avoid-non-const-global-variables): gRPC passes no context
std::atomic<Log*> grpc_log = nullptr;

// gRPC quotes a header that it cannot parse, which may be a credential, after one of these.
std::string_view WithoutValues(std::string_view message) {
  for (const std::string_view start : {"value=", "raw_bytes", "invalid character", "\n"}) {
    message = message.substr(0, message.find(start));
  }
  return message;
}

void WriteGrpcLine(gpr_log_func_args* line) {
  const std::string_view message(line->message);
  if (message.starts_with("assertion failed")) {
    // gRPC aborts after this line, so it cannot wait in the log's queue.
    dprintf(STDERR_FILENO, "%s:%d: %s\n", line->file, line->line, line->message);
  } else if (line->severity == GPR_LOG_SEVERITY_ERROR) {
    const std::string_view file(line->file);
    const std::string source = fmt::format("{}:{}", file.substr(file.rfind('/') + 1), line->line);
    // Repeats are told by the message, so it leaves out the text, which a caller can vary.
    grpc_log.load()->Warn("grpc_error", "gRPC reported an error at " + source,
                          {{"error", WithoutValues(message)}});
  }
}

}  // namespace

void CaptureGrpcLog(Log& log) {
  grpc_log = &log;
  // NOLINTNEXTLINE(concurrency-mt-unsafe): the environment is not changed after start-up
  if (std::getenv("GRPC_VERBOSITY") == nullptr) gpr_set_log_function(WriteGrpcLine);
}

}  // namespace pgkeel
