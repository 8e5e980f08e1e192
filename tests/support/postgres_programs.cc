#include "tests/support/postgres_programs.h"

#include <pwd.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <filesystem>
#include <stdexcept>
#include <system_error>

#include "absl/strings/numbers.h"

namespace pgkeel::test {
namespace {

std::string FindProgramFolder() {
  int newest = 0;
  std::string folder;
  std::error_code missing;
  for (const auto& entry : std::filesystem::directory_iterator("/usr/lib/postgresql", missing)) {
    int version = 0;
    if (absl::SimpleAtoi(entry.path().filename().string(), &version) && version > newest &&
        std::filesystem::exists(entry.path() / "bin/postgres")) {
      newest = version;
      folder = entry.path() / "bin";
    }
  }
  if (!folder.empty()) return folder;

  const Finished pg_config = RunToEnd({"pg_config", "--bindir"});
  if (pg_config.exit_code == 0) return pg_config.out.substr(0, pg_config.out.find('\n'));
  throw std::runtime_error("PostgreSQL not found; install it or set PGKEEL_TEST_POSTGRES_BIN");
}

}  // namespace

std::string PostgresProgram(const std::string& name) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): only main() changes the environment.
  const char* chosen = std::getenv("PGKEEL_TEST_POSTGRES_BIN");
  if (chosen != nullptr && *chosen != '\0') {
    std::string path = std::string(chosen) + "/" + name;
    // Never another server than the one that was asked for.
    if (name == "postgres" || name == "initdb" || std::filesystem::exists(path)) return path;
  }
  static const std::string kFolder = FindProgramFolder();
  return kFolder + "/" + name;
}

std::optional<Account> PostgresAccount() {
  if (geteuid() != 0) return std::nullopt;
  for (const char* name : {"postgres", "nobody"}) {
    passwd entry{};
    passwd* found = nullptr;
    std::array<char, 4096> strings{};
    getpwnam_r(name, &entry, strings.data(), strings.size(), &found);
    if (found != nullptr) return Account{.user = entry.pw_uid, .group = entry.pw_gid};
  }
  throw std::runtime_error("PostgreSQL refuses root, and there is no postgres or nobody account");
}

std::unique_ptr<TempDir> MakePostgresFolder() {
  const std::optional<Account> account = PostgresAccount();
  if (!account) return std::make_unique<TempDir>();
  auto folder = std::make_unique<TempDir>("/tmp");  // root's TMPDIR may be closed to others
  if (chown(folder->path().c_str(), account->user, account->group) != 0) {
    throw std::runtime_error("cannot give away " + folder->path());
  }
  return folder;
}

void RunAsPostgres(const std::vector<std::string>& command) {
  const Finished finished = RunToEnd(command, {.account = PostgresAccount()});
  if (finished.exit_code != 0) {
    throw std::runtime_error(command.front() + " failed:\n" + finished.out + finished.err);
  }
}

}  // namespace pgkeel::test
