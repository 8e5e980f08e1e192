#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <iostream>
#include <string>
#include <string_view>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif

#include "server/access/access.h"
#include "server/config/load.h"
#include "server/config/paths.h"
#include "server/postgres/connect/connection_string.h"
#include "server/runtime/heap_trimmer.h"
#include "server/service.h"
#include "server/telemetry/log.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr int kExitCannotStart = 1;
constexpr int kExitBadConfiguration = 2;

Environment ReadEnvironment() {
  Environment environment;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view text(*entry);
    const std::size_t equals = text.find('=');
    if (equals == std::string_view::npos) continue;
    environment.emplace(text.substr(0, equals), text.substr(equals + 1));
  }
  return environment;
}

// NOLINTBEGIN(concurrency-mt-unsafe): no thread has been started yet
void PrepareProcess(const Environment& libpq_variables) {
  for (const auto& [name, value] : libpq_variables) setenv(name.c_str(), value.c_str(), 1);
  // libpq would send these after, and so over, the baseline that makes output predictable.
  unsetenv("PGTZ");
  unsetenv("PGDATESTYLE");
  // Each should be an error from the write that caused it, not the end of the process.
  (void)std::signal(SIGPIPE, SIG_IGN);
  (void)std::signal(SIGXFSZ, SIG_IGN);
}
// NOLINTEND(concurrency-mt-unsafe)

// Only after PrepareProcess, since libpq finds its service file through the environment.
LoadedConfig WithLibpqsLimit(LoadedConfig loaded) {
  DatabaseConfig& database = loaded.config.database;
  if (!loaded.has_connect_timeout)
    database.connect_timeout = LibpqConnectTimeout(database).value_or(database.connect_timeout);
  return loaded;
}

// What a start would find wrong with the files and the spool's folder, without opening the spool.
void CheckFiles(LoadedConfig& loaded) {
  const Config& config = loaded.config;
  std::vector<std::string>& problems = loaded.problems;
  AccessConfig files = config.access;
  if (files.tls_key_file.empty()) files.tls_cert_file.clear();  // that is a problem already
  SharedStats stats;
  Log log(config.log);
  Access access(files, stats, log);
  if (const absl::Status read = access.Load(); !read.ok()) {
    problems.emplace_back(read.message());
  } else {
    for (const std::string& warning : access.Strangers(config.callers))
      loaded.warnings.push_back(warning);
  }
  if (config.writes.spool_dir.empty()) return;
  if (const auto problem = FolderProblem(config.writes.spool_dir)) {
    problems.push_back("PGKEEL_SPOOL_DIR: " + *problem);
  }
}

// Returns the exit code.
int PrintVerdict(const LoadedConfig& loaded) {
  const bool valid = loaded.problems.empty();
  std::cerr << "pgkeel-server: the configuration is " << (valid ? "valid\n" : "not valid:\n");
  for (const std::string& problem : loaded.problems)
    std::cerr << "  " << Printable(problem) << '\n';
  for (const std::string& warning : loaded.warnings) {
    std::cerr << "warning: " << Printable(warning) << '\n';
  }
  return valid ? 0 : kExitBadConfiguration;
}

int Main(const std::vector<std::string>& arguments) {
  // The environment as it was before PrepareProcess added to it.
  const auto read = [arguments, environment = ReadEnvironment()] {
    return LoadConfig(arguments, environment);
  };
  LoadedConfig loaded = read();
  if (loaded.output) {
    std::cout << *loaded.output;
    return 0;
  }
  if (loaded.listing) {
    std::cout << *loaded.listing;
    CheckFiles(loaded);
  }
  if (loaded.listing || !loaded.problems.empty()) return PrintVerdict(loaded);
  PrepareProcess(loaded.libpq_variables);
  loaded = WithLibpqsLimit(std::move(loaded));

  Log log(loaded.config.log);
  log.CaptureStderr();
  for (const std::string& warning : loaded.warnings) log.Warn("configuration", warning);
  const std::jthread trimmer = StartHeapTrimmer();
  Service service(loaded, [read] { return WithLibpqsLimit(read()); }, log);
  const int code = service.Run() ? 0 : kExitCannotStart;
  log.Flush(500ms);
#ifdef __SANITIZE_ADDRESS__
  __lsan_do_leak_check();
#endif
  // Destructors would wait for threads that can be stuck: in a name lookup, on a log that nobody
  // reads, or in the metrics server's two-second poll.
  std::_Exit(code);
}

}  // namespace
}  // namespace pgkeel

// NOLINTNEXTLINE(bugprone-exception-escape): running out of memory at start should end the process
int main(int argc, char** argv) { return pgkeel::Main({argv + 1, argv + argc}); }
