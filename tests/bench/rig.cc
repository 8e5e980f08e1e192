#include "tests/bench/rig.h"

#include <sys/resource.h>

#include <utility>

#include "tests/bench/pgbench.h"
#include "tests/bench/workloads.h"
#include "tests/support/certificates.h"

namespace pgkeel::test {

void AllowAllDescriptors() {
  rlimit descriptors{};
  getrlimit(RLIMIT_NOFILE, &descriptors);
  descriptors.rlim_cur = descriptors.rlim_max;
  setrlimit(RLIMIT_NOFILE, &descriptors);
}

Rig::Rig(bool quick, bool tls)
    : quick_(quick), cluster_({{"shared_buffers", "1GB"}, {"max_wal_size", "2GB"}}) {
  CreateTables(cluster_.Url(), kScale);
  // A sequential scan alone would not keep a table of this size in shared memory.
  cluster_.Connect().Exec(
      "CHECKPOINT; CREATE EXTENSION pg_prewarm; "
      "SELECT pg_prewarm('pgbench_accounts'), pg_prewarm('pgbench_accounts_pkey')");
  folder_.Write("stateless", "default: {stateless_functions: true}");
  if (!tls) return;
  const Authority authority;
  const Identity identity = authority.Issue("server");
  authority_ = authority.certificate();
  folder_.Write("ca", authority_);
  folder_.Write("cert", identity.certificate);
  folder_.Write("key", identity.key);
}

Server Rig::StartServer(const std::string& database, int port) const {
  return StartServerLike({{"DATABASE_URL", cluster_.Url({.database = database, .port = port})}});
}

Variables Rig::WithFullPool(Variables settings) const {
  settings.insert({{"DATABASE_URL", cluster_.Url()},
                   {"POOL_MIN_SIZE", std::to_string(kPoolSize)},
                   {"POOL_MAX_SIZE", std::to_string(kPoolSize)}});
  return settings;
}

Server Rig::StartServerLike(Variables settings, const std::string& binary) const {
  return StartServerWith(WithFullPool(std::move(settings)), binary);
}

Server Rig::StartServerWith(Variables settings, const std::string& binary) const {
  if (!authority_.empty()) {
    settings.insert({{"PGKEEL_TLS_CERT_FILE", folder_.Path("cert")},
                     {"PGKEEL_TLS_KEY_FILE", folder_.Path("key")}});
  }
  return Server(settings, {.authority = authority_, .binary = binary});
}

Server Rig::StartServerWithPort(Variables settings, bool tls_allowed) const {
  settings.emplace("PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0");
  return tls_allowed ? StartServerLike(settings) : Server(WithFullPool(settings));
}

std::string Rig::PortUrl(const Server& server, Login login) const {
  login.port = server.postgres_port();
  return cluster_.Url(login) + (server.authority().empty() ? "" : "&sslmode=require");
}

Variables Rig::Stateless() const { return {{"PGKEEL_CALLERS_FILE", folder_.Path("stateless")}}; }

ClientOptions Rig::OptionsFor(const Server& server) const {
  ClientOptions options{.address = server.address()};
  if (!authority_.empty()) options.tls = TlsOptions{.ca_file = folder_.Path("ca")};
  return options;
}

}  // namespace pgkeel::test
