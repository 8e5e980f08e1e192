#include "tests/support/pooler.h"

#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <stdexcept>
#include <string>

#include "absl/strings/str_cat.h"
#include "tests/support/postgres_programs.h"
#include "tests/support/production_shape.h"

namespace pgkeel::test {

// NOLINTNEXTLINE(concurrency-mt-unsafe): tests never change the environment
const char* Pooler::Program() { return std::getenv("PGKEEL_TEST_PGBOUNCER"); }

std::string Pooler::Version() {
  if (Program() == nullptr) throw std::runtime_error("PGKEEL_TEST_PGBOUNCER is not set");
  const std::string said = RunToEnd({Program(), "--version"}).out;
  const std::size_t start = said.find(' ') + 1;
  return said.substr(start, said.find('\n') - start);
}

Pooler::Pooler(int cluster_port)
    : Pooler(cluster_port, "server_round_robin = 1\nmin_pool_size = 3\n") {}

Pooler::Pooler(int cluster_port, int pool_size)
    : Pooler(cluster_port, absl::StrCat("default_pool_size = ", pool_size, "\n",
                                        strverscmp(Version().c_str(), "1.21") >= 0
                                            ? "max_prepared_statements = 200\n"
                                            : "")) {}

Pooler::Pooler(int cluster_port, const std::string& tuning) {
  const std::string users = folder_.Write(
      "users", absl::StrCat("\"postgres\" \"\"\n\"", ProductionShape::kLogin, "\" \"\"\n"));
  const std::string settings =
      folder_.Write("pgbouncer.ini",
                    absl::StrCat("[databases]\n* = host=127.0.0.1 port=", cluster_port,
                                 "\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ", port(),
                                 "\nunix_socket_dir =\nauth_type = trust\nauth_file = ", users,
                                 "\npool_mode = transaction\n", tuning));
  // It refuses to run as root, and the account that it gets instead must read these.
  for (const std::string& path : {folder_.path(), users, settings}) {
    std::filesystem::permissions(path, static_cast<std::filesystem::perms>(0755));
  }
  const char* program = Program() != nullptr ? Program() : "/usr/sbin/pgbouncer";
  process_ = std::make_unique<Process>(std::vector<std::string>{program, settings},
                                       ProcessOptions{.account = PostgresAccount()});
  if (!Eventually([&] { return process_->Err().find("process up") != std::string::npos; })) {
    throw std::runtime_error("PgBouncer did not start: " + process_->Err());
  }
}

}  // namespace pgkeel::test
