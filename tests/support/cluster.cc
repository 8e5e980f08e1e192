#include "tests/support/cluster.h"

#include <csignal>
#include <filesystem>
#include <fstream>
#include <stdexcept>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "tests/support/eventually.h"
#include "tests/support/german_locale.h"
#include "tests/support/postgres_programs.h"

namespace pgkeel::test {
namespace {

constexpr const char* kAccessRules = R"(
host all +password_login 127.0.0.1/32 scram-sha-256
host all all 127.0.0.1/32 trust
host replication all 127.0.0.1/32 trust
)";

constexpr const char* kBaseSettings = R"(
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
max_connections = 200
shared_buffers = 32MB
wal_keep_size = 32MB
fsync = off
full_page_writes = off
autovacuum = off
jit = off
timezone = UTC
)";

// A data folder that has never run. Copying it is much faster than initdb.
std::string PristineData() {
  static const std::unique_ptr<TempDir> kFolder = [] {
    auto folder = MakePostgresFolder();
    const std::string data = folder->Path("data");
    RunAsPostgres({PostgresProgram("initdb"), "--pgdata", data, "--username=postgres",
                   "--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8", "--wal-segsize=1",
                   "--no-sync"});
    std::ofstream(data + "/pg_hba.conf") << kAccessRules;
    std::ofstream(data + "/postgresql.conf", std::ios::app) << kBaseSettings;
    return folder;
  }();
  return kFolder->Path("data");
}

std::string Literal(const std::string& text) {
  return "'" + absl::StrReplaceAll(text, {{"'", "''"}, {"\\", "\\\\"}}) + "'";
}

std::string PercentEncoded(const std::string& text) {
  std::string encoded;
  for (const char c : text) {
    if (absl::ascii_isalnum(c) || c == '_') {
      encoded += c;
    } else {
      absl::StrAppend(&encoded, "%", absl::Hex(static_cast<unsigned char>(c), absl::kZeroPad2));
    }
  }
  return encoded;
}

}  // namespace

Cluster& Cluster::Shared() {
  static Cluster shared;
  return shared;
}

Cluster::Cluster(const PostgresSettings& settings) : Cluster(nullptr, settings) {}

Cluster::Cluster(const Cluster* primary, const PostgresSettings& settings)
    : folder_(MakePostgresFolder()) {
  if (primary == nullptr) {
    RunAsPostgres({"cp", "-a", PristineData(), data()});
  } else {
    RunAsPostgres({PostgresProgram("pg_basebackup"), "--dbname", primary->Url(), "--pgdata", data(),
                   "--checkpoint=fast", "--no-sync", "--no-manifest"});
    RunAsPostgres({"touch", data() + "/standby.signal"});
    environment_ = primary->environment_;
    names_made_ = primary->names_made_;
  }
  Configure({{"port", std::to_string(port())}});
  if (primary != nullptr) Configure({{"cluster_name", absl::StrCat("standby_", port())}});
  Configure(settings);
  Start();
}

Cluster::~Cluster() {
  if (postmaster_ == nullptr) return;
  postmaster_->Signal(SIGQUIT);
  postmaster_->Wait();
}

void Cluster::Configure(const PostgresSettings& settings) {
  std::ofstream file(data() + "/postgresql.conf", std::ios::app);
  for (const auto& [name, value] : settings) {
    file << name << " = " << Literal(value) << "\n";
    if (value == kGermanLocale) environment_["LOCPATH"] = GermanLocaleFolder();
  }
}

void Cluster::Start() {
  if (Running()) return;
  // On SIGQUIT, unlike SIGKILL, the postmaster ends its backends and frees its shared memory.
  postmaster_ = std::make_unique<Process>(
      std::vector<std::string>{PostgresProgram("postgres"), "-D", data()},
      ProcessOptions{
          .environment = environment_, .account = PostgresAccount(), .death_signal = "QUIT"});
  // The status line of the pid file, which pg_ctl also reads, takes no connection slot.
  const auto ready = [this] {
    std::ifstream file(data() + "/postmaster.pid");
    std::string line;
    if (!std::getline(file, line) || line != std::to_string(postmaster_->pid())) return false;
    while (std::getline(file, line)) {
      if (line.starts_with("ready")) return true;
    }
    return false;
  };
  if (!Eventually([&] { return ready() || !postmaster_->Running(); }, 1min) || !ready()) {
    throw std::runtime_error("PostgreSQL did not start:\n" + Log());
  }
}

void Cluster::Stop(StopMode mode) {
  postmaster_->Signal(mode == StopMode::kFast ? SIGINT : SIGQUIT);
  if (!postmaster_->Wait(1min)) throw std::runtime_error("PostgreSQL did not stop:\n" + Log());
}

void Cluster::Restart(StopMode mode) {
  Stop(mode);
  Start();
}

std::unique_ptr<Cluster> Cluster::StartStandby(int through_port) {
  std::unique_ptr<Cluster> standby(
      new Cluster(this, {{"primary_conninfo", Url({.port = through_port})},
                         {"wal_retrieve_retry_interval", "100ms"}}));
  Sql sql = standby->Connect();
  if (!Eventually([&] {
        return sql.Number("SELECT count(*) FROM pg_stat_wal_receiver WHERE status = 'streaming'") >
               0;
      })) {
    throw std::runtime_error("the standby does not stream:\n" + standby->Log());
  }
  standby->NameSynchronousStandby("");  // it has a copy of the primary's settings
  return standby;
}

void Cluster::NameSynchronousStandby(const std::string& name) const {
  Sql sql = Connect();
  sql.Exec("ALTER SYSTEM SET synchronous_standby_names = '" + name + "'");
  sql.Exec("SELECT pg_reload_conf()");
  if (!Eventually([&] { return Connect().Scalar("SHOW synchronous_standby_names") == name; })) {
    throw std::runtime_error("PostgreSQL did not reload its settings:\n" + Log());
  }
}

void Cluster::WaitForReplay(const Cluster& standby) const {
  const std::string end = Connect().Scalar("SELECT pg_current_wal_flush_lsn()");
  Sql sql = standby.Connect();
  if (!Eventually(
          [&] { return sql.Scalar("SELECT pg_last_wal_replay_lsn() >= $1", {end}) == "t"; })) {
    throw std::runtime_error("the standby did not catch up:\n" + standby.Log());
  }
}

void Cluster::Promote() const {
  Sql sql = Connect();
  sql.Exec("SELECT pg_promote(wait => false)");
  if (!Eventually([&] { return sql.Scalar("SELECT pg_is_in_recovery()") == "f"; })) {
    throw std::runtime_error("the standby was not promoted:\n" + Log());
  }
}

void Cluster::Demote() {
  Stop();
  RunAsPostgres({"touch", data() + "/standby.signal"});
  Start();
}

std::string Cluster::CreateDatabase(const std::string& options) {
  std::string name = absl::StrCat("database_", ++names_made_);
  Connect().Exec(absl::StrCat("CREATE DATABASE ", name, " ", options));
  return name;
}

std::string Cluster::CreateRole(const std::string& password) {
  std::string name = absl::StrCat("role_", ++names_made_);
  Sql sql = Connect();
  sql.Exec("CREATE ROLE " + name + " LOGIN");
  if (password.empty()) return name;
  if (sql.Scalar("SELECT to_regrole('password_login')") == "NULL") {
    sql.Exec("CREATE ROLE password_login");
  }
  sql.Exec(absl::StrCat("ALTER ROLE ", name, " PASSWORD E", Literal(password),
                        "; GRANT password_login TO ", name));
  return name;
}

std::string Cluster::Url(const Login& login) const {
  return absl::StrCat("postgresql://", PercentEncoded(login.user),
                      login.password.empty() ? "" : ":", PercentEncoded(login.password),
                      "@127.0.0.1:", login.port == 0 ? port() : login.port, "/",
                      PercentEncoded(login.database), "?sslmode=disable&gssencmode=disable");
}

Sql Cluster::Connect(const std::string& database) const {
  return Sql(Url({.database = database}) + "&application_name=outside&connect_timeout=20");
}

bool Cluster::HasTranslations() const {
  return std::filesystem::exists(
      Connect().Scalar("SELECT format('%s/de/LC_MESSAGES/postgres-%s.mo', setting,"
                       " current_setting('server_version_num')::int / 10000) FROM pg_config WHERE "
                       "name = 'LOCALEDIR'"));
}

std::string Cluster::Log() const { return postmaster_->Err(); }

}  // namespace pgkeel::test
