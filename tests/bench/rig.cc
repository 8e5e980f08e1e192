#include "tests/bench/rig.h"

#include "tests/bench/pgbench.h"
#include "tests/bench/workloads.h"
#include "tests/support/certificates.h"

namespace pgkeel::test {

Rig::Rig(bool quick, bool tls)
    : quick_(quick), cluster_({{"shared_buffers", "1GB"}, {"max_wal_size", "2GB"}}) {
  CreateTables(cluster_.Url(), kScale);
  // A sequential scan alone would not keep a table of this size in shared memory.
  cluster_.Connect().Exec(
      "CHECKPOINT; CREATE EXTENSION pg_prewarm; "
      "SELECT pg_prewarm('pgbench_accounts'), pg_prewarm('pgbench_accounts_pkey')");
  if (!tls) return;
  const Authority authority;
  const Identity identity = authority.Issue("server");
  authority_ = authority.certificate();
  folder_.Write("ca", authority_);
  folder_.Write("cert", identity.certificate);
  folder_.Write("key", identity.key);
}

Server Rig::StartServer(const std::string& database, int port) const {
  return StartServerWith({{"DATABASE_URL", cluster_.Url({.database = database, .port = port})},
                          {"POOL_MIN_SIZE", std::to_string(kPoolSize)},
                          {"POOL_MAX_SIZE", std::to_string(kPoolSize)}});
}

Server Rig::StartServerWith(Variables settings) const {
  if (!authority_.empty()) {
    settings.insert({{"PGKEEL_TLS_CERT_FILE", folder_.Path("cert")},
                     {"PGKEEL_TLS_KEY_FILE", folder_.Path("key")}});
  }
  return Server(settings, {.authority = authority_});
}

Server Rig::StartServerWithPort(Variables settings) const {
  settings.insert({{"DATABASE_URL", cluster_.Url()},
                   {"POOL_MIN_SIZE", std::to_string(kPoolSize)},
                   {"POOL_MAX_SIZE", std::to_string(kPoolSize)},
                   {"PGKEEL_POSTGRES_LISTEN", "127.0.0.1:0"}});
  return Server(settings);
}

std::string Rig::PortUrl(const Server& server) const {
  return cluster_.Url({.port = server.postgres_port()});
}

ClientOptions Rig::OptionsFor(const Server& server) const {
  ClientOptions options{.address = server.address()};
  if (!authority_.empty()) options.tls = TlsOptions{.ca_file = folder_.Path("ca")};
  return options;
}

}  // namespace pgkeel::test
