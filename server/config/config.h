// The server's settings, after validation. The initialisers are the defaults.
#ifndef PGKEEL_SERVER_CONFIG_CONFIG_H_
#define PGKEEL_SERVER_CONFIG_CONFIG_H_

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "server/config/callers.h"

namespace pgkeel {

using Duration = std::chrono::nanoseconds;
using namespace std::chrono_literals;  // NOLINT(google-build-using-namespace): literals only

struct DatabaseConfig {
  // DATABASE_URL as libpq's keywords and values. It may hold a password: never print it.
  std::map<std::string, std::string> parameters;
  std::string password_file;
  Duration connect_timeout = 2s;  // per address
  bool required_at_start = true;
  int start_retries = 3;
  std::string search_path;     // empty: the database's own
  Duration lock_timeout = 0s;  // zero: the database's own
  Duration idle_in_transaction_timeout = 60s;
  Duration client_check_interval = 250ms;  // zero: off
  bool behind_pooler = false;              // in transaction mode, so that no session is ours
  int statement_cache_size = 100;          // per connection; zero turns the cache off
  Duration statement_cache_lifetime = 5s;
};

struct PoolConfig {
  int min_size = 2;
  int max_size = 10;
  Duration timeout = 30s;
  int max_waiters = 1000;
  Duration queue_warning_time = 10s;
  Duration max_idle_time = 60s;
  Duration max_connection_lifetime = 300s;
  int max_queries = 50000;
  Duration recycle_interval = 1s;
  Duration validation_idle_time = 5s;
  Duration validation_timeout = 1s;
  std::string validation_query = "SELECT 1";
  bool enable_leak_detection = true;
  Duration leak_detection_timeout = 30s;
};

struct TimeConfig {
  bool adaptive = true;
  Duration base_timeout = 10s;
  Duration min_timeout = 2s;
  Duration max_timeout = 30s;
  Duration max_stream_timeout = 10min;  // streams and transactions
  Duration stream_idle_timeout = 60s;
  Duration transaction_idle_timeout = 30s;
  Duration session_idle_timeout = 1h;  // of a pinned one
  Duration min_margin = 5ms;
  Duration max_margin = 250ms;
  Duration stall_timeout = 1s;
  Duration shutdown_timeout = 30s;
  bool wait_for_database = false;  // for calls that do not say
  Duration slow_call_time = 1s;    // zero: none is logged
  // Whether those limits are a caller's own, which a failure then names in place of the settings.
  bool callers_maximum = false;
  bool callers_idle_timeout = false;

  TimeConfig For(const CallerTerms& terms) const {
    TimeConfig time = *this;
    time.callers_maximum = terms.max_timeout.has_value();
    time.max_timeout = terms.max_timeout.value_or(max_timeout);
    time.max_stream_timeout = terms.max_timeout.value_or(max_stream_timeout);
    time.min_timeout = std::min(min_timeout, time.max_timeout);
    time.callers_idle_timeout = terms.transaction_idle_timeout.has_value();
    time.transaction_idle_timeout =
        terms.transaction_idle_timeout.value_or(transaction_idle_timeout);
    return time;
  }
};

struct HealthConfig {
  Duration check_timeout = 2s;
  Duration check_interval = 30s;
  Duration degraded_check_interval = 5s;
  int failure_threshold = 3;  // failures in a row that make the service unhealthy
  int success_threshold = 3;  // successes in a row that make it healthy
  Duration reconnect_min_delay = 1s;
  Duration reconnect_max_delay = 16s;
  Duration probe_interval = 250ms;
};

struct BreakerConfig {
  int failure_threshold = 5;
  Duration window = 60s;
  Duration open_time = 30s;
  int success_threshold = 2;
  bool count_adaptive_timeouts = false;
};

struct LimitConfig {
  // The budget in force. Unless it is set, it has room for a few of the largest calls at once.
  std::size_t MemoryBudgetBytes() const {
    if (memory_budget != 0) return memory_budget;
    return std::max({std::size_t{256} << 20, 16 * max_request_bytes, 64 * max_response_bytes});
  }

  std::size_t memory_budget = 0;
  std::size_t max_request_bytes = std::size_t{16} << 20;
  std::size_t max_response_bytes = (std::size_t{4} << 20) - 1024;  // under gRPC's default limit
  int max_batch_statements = 10000;
};

struct WriteConfig {
  std::string ledger_schema = "public";
  Duration key_retention = 168h;
  std::string spool_dir;  // empty: no spool
  std::size_t spool_max_bytes = std::size_t{1} << 30;
};

struct AccessConfig {
  std::string tokens_file;
  std::string callers_file;
  std::string tls_cert_file;
  std::string tls_key_file;
  std::string tls_client_ca_file;  // set: callers must show a certificate
  std::string admin_certificates;  // common names, separated by commas
  std::string read_only_certificates;
  Duration reload_interval = 5s;
  int max_connections_per_caller = 0;  // zero: no cap
  Duration max_connection_age = 5min;  // of a caller's gRPC connection; zero: no limit
};

enum class LogLevel : std::uint8_t { kDebug, kInfo, kWarning, kError };
enum class LogFormat : std::uint8_t { kAuto, kText, kJson };

struct LogConfig {
  LogLevel level = LogLevel::kInfo;
  LogFormat format = LogFormat::kAuto;  // text on a terminal, JSON otherwise
};

struct TraceConfig {
  std::string url;  // the collector's, in full; empty: traces are off. It may hold a password.
  bool grpc = false;
  bool gzip = false;
  std::vector<std::string> headers;  // each "name: value". They may hold secrets.
  std::string ca_file;
  std::string cert_file;
  std::string key_file;
  Duration timeout = 10s;  // for one batch, with its repeats
  bool follows_parent = true;
  double ratio = 1;  // of the traces that no parent decides about
  std::map<std::string, std::string> resource = {{"service.name", "pgkeel"}};
  Duration delay = 5s;  // before a batch that is not full leaves
  std::size_t max_queue = 2048;
  std::size_t max_batch = 512;
};

struct ListenAddress {
  std::string host;  // a name, an IPv4 address, or an IPv6 address in brackets
  int port = 0;      // zero: any free port

  std::string ToString() const { return host + ":" + std::to_string(port); }
};

struct Config {
  TimeConfig TimeOf(const std::string& caller) const { return time.For(*callers.For(caller)); }
  // The most connections that this caller may hold, or zero.
  int CapOf(const std::string& caller, const CallerTerms& terms) const {
    if (terms.max_connections > 0) return terms.max_connections;
    const int general = caller.empty() ? 0 : access.max_connections_per_caller;
    return general == 0 ? 0 : std::max(general, terms.reserved_connections);
  }
  // PostgreSQL's own limit on an idle transaction, which must not cut a caller's longer one short.
  Duration IdleInTransactionTimeout() const {
    const Duration limit = database.idle_in_transaction_timeout;
    return limit == 0s ? limit : std::max(limit, 2 * callers.longest_idle_timeout);
  }

  ListenAddress listen{.host = "127.0.0.1", .port = 50051};
  ListenAddress metrics_listen{.host = "127.0.0.1", .port = 9464};  // an empty host: off
  ListenAddress health_listen;
  ListenAddress postgres_listen;
  bool insecure = false;  // allows `listen` beyond loopback without tokens or client certificates
  DatabaseConfig database;
  PoolConfig pool;
  TimeConfig time;
  HealthConfig health;
  BreakerConfig breaker;
  LimitConfig limits;
  WriteConfig writes;
  AccessConfig access;
  Callers callers;
  LogConfig log;
  TraceConfig traces;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_CONFIG_H_
