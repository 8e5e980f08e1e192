// To add a setting: give it a member in config.h and a row here, then paste the output of
// `pgkeel-server --print-settings` into docs/configuration.md. SIGHUP changes the members of
// PoolConfig and TimeConfig.
#include "server/config/settings.h"

#include <algorithm>
#include <utility>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"

namespace pgkeel {
namespace {

constexpr std::size_t kKiB = 1024;
constexpr std::size_t kGiB = kKiB * kKiB * kKiB;

class Table {
 public:
  void Section(const char* title) { section_ = title; }

  // The reference is good until the next row.
  Setting& Row(const char* name, Field field, const char* description) {
    return rows_.emplace_back(Setting{
        .name = name, .field = std::move(field), .description = description, .section = section_});
  }

  std::vector<Setting> Take() { return std::move(rows_); }

 private:
  std::string section_;
  std::vector<Setting> rows_;
};

void AddDatabase(Table& table, DatabaseConfig& database) {
  table.Section("Database");
  table
      .Row("DATABASE_URL", DatabaseUrlField(database.parameters),
           "The PostgreSQL database to serve.")
      .required = true;
  table.Row("PGKEEL_PASSWORD_FILE", PasswordFileField(database.password_file),
            "The password, read again at every connect.");
  table.Row("PGKEEL_CONNECT_TIMEOUT", DurationField(database.connect_timeout),
            "The limit on connecting to each address.");
  table.Row("PGKEEL_REQUIRE_DATABASE_AT_START", SwitchField(database.required_at_start),
            "Exit if the database is unreachable at start.");
  table.Row("PGKEEL_START_RETRIES", NumberField(database.start_retries, 0, 1000),
            "Further attempts to reach it before that exit.");
  table.Row("PGKEEL_SEARCH_PATH", TextField(database.search_path, "SCHEMAS"),
            "Every connection's search_path; unset keeps the database's.");
  table.Row("PGKEEL_LOCK_TIMEOUT", DurationField(database.lock_timeout, 0s),
            "Every connection's lock_timeout; 0 keeps the database's.");
  table.Row("PGKEEL_IDLE_IN_TRANSACTION_TIMEOUT",
            DurationField(database.idle_in_transaction_timeout, 0s),
            "Every connection's idle_in_transaction_session_timeout. Unless it is set, it rises to "
            "stay above pgkeel's own idle limits.");
  table.Row("PGKEEL_CLIENT_CHECK_INTERVAL", DurationField(database.client_check_interval, 0s),
            "Every connection's client_connection_check_interval; 0 is off.");
  table.Row("PGKEEL_BEHIND_POOLER", SwitchField(database.behind_pooler),
            "DATABASE_URL leads to PgBouncer, or the like, in transaction mode.");
  table.Row("PGKEEL_STATEMENT_CACHE_SIZE", NumberField(database.statement_cache_size, 0, 10'000),
            "Prepared statements kept per connection; 0 keeps none.");
  table.Row("PGKEEL_STATEMENT_CACHE_LIFETIME", DurationField(database.statement_cache_lifetime),
            "How long a statement is reused before it is prepared again.");
}

void AddListening(Table& table, Config& config) {
  table.Section("Listening");
  table.Row("PGKEEL_LISTEN", AddressField(config.listen),
            "The gRPC address; port 0 takes any free port.");
  table.Row("PGKEEL_POSTGRES_LISTEN", AddressOrOffField(config.postgres_listen),
            "The address at which PostgreSQL's own drivers and tools connect.");
  table.Row("PGKEEL_METRICS_LISTEN", AddressOrOffField(config.metrics_listen),
            "The address of the Prometheus metrics.");
  table.Row("PGKEEL_HEALTH_LISTEN", AddressOrOffField(config.health_listen),
            "A plaintext address with grpc.health.v1 alone, for probes.");
  table.Row("PGKEEL_INSECURE", SwitchField(config.insecure),
            "Allow unauthenticated callers beyond loopback.");
}

void AddPool(Table& table, PoolConfig& pool) {
  table.Section("Pool");
  table.Row("POOL_MIN_SIZE", NumberField(pool.min_size, 1, 100), "Connections kept open.").at_most =
      "POOL_MAX_SIZE";
  table.Row("POOL_MAX_SIZE", NumberField(pool.max_size, 1, 100),
            "The most connections open at once.");
  table.Row("POOL_TIMEOUT", DurationField(pool.timeout, 1ms, 300s - 1ms),
            "The longest wait for a connection.");
  table.Row("POOL_MAX_WAITERS", NumberField(pool.max_waiters, 1, 1'000'000),
            "The most calls that may wait for one.");
  table.Row("POOL_QUEUE_WARNING_TIME", DurationField(pool.queue_warning_time),
            "Warn when the queue has not emptied for this long.");
  table.Row("POOL_MAX_IDLE_TIME", DurationField(pool.max_idle_time, 10s),
            "Close a connection above the minimum after this long unused.");
  table.Row("POOL_MAX_CONNECTION_LIFETIME", DurationField(pool.max_connection_lifetime),
            "Replace a connection at about this age.");
  table.Row("POOL_MAX_QUERIES", NumberField(pool.max_queries, 1, 1'000'000'000),
            "Replace a connection after this many queries.");
  table.Row("POOL_RECYCLE_INTERVAL", DurationField(pool.recycle_interval),
            "The least time between two such closes.");
  table.Row("POOL_VALIDATION_IDLE_TIME", DurationField(pool.validation_idle_time, 0s),
            "Validate a connection unused for this long before lending it.");
  table.Row("POOL_VALIDATION_TIMEOUT", DurationField(pool.validation_timeout),
            "The limit on a validation.");
  table.Row("POOL_VALIDATION_QUERY", TextField(pool.validation_query, "SQL"),
            "The statement that validates.");
  table.Row("POOL_ENABLE_LEAK_DETECTION", SwitchField(pool.enable_leak_detection),
            "Log connections that are held too long.");
  table.Row("POOL_LEAK_DETECTION_TIMEOUT", DurationField(pool.leak_detection_timeout),
            "How long is too long.");
}

void AddTime(Table& table, TimeConfig& time) {
  table.Section("Time limits");
  table.Row("PGKEEL_ADAPTIVE_TIMEOUT", SwitchField(time.adaptive),
            "Fit the limit of a call without a deadline to its SQL.");
  table.Row("PGKEEL_BASE_TIMEOUT", DurationField(time.base_timeout),
            "The adaptive limit of a simple statement.");
  table.Row("PGKEEL_MIN_TIMEOUT", DurationField(time.min_timeout), "The lowest adaptive limit.")
      .at_most = "PGKEEL_MAX_TIMEOUT";
  table.Row("PGKEEL_MAX_TIMEOUT", DurationField(time.max_timeout),
            "The cap on a query or batch, whatever its deadline.");
  table.Row("PGKEEL_MAX_STREAM_TIMEOUT", DurationField(time.max_stream_timeout),
            "The cap on a stream, a transaction, a COPY or one step of a session.");
  table.Row("PGKEEL_STREAM_IDLE_TIMEOUT", DurationField(time.stream_idle_timeout),
            "End a stream whose caller has not read for this long.");
  table.Row("PGKEEL_TRANSACTION_IDLE_TIMEOUT", DurationField(time.transaction_idle_timeout),
            "End a transaction or a COPY after this long without a message.");
  table.Row("PGKEEL_SESSION_IDLE_TIMEOUT", DurationField(time.session_idle_timeout),
            "End a pinned session after this long without a message.");
  table
      .Row("PGKEEL_MIN_MARGIN", DurationField(time.min_margin),
           "The least of a budget kept back for sending a failure.")
      .at_most = "PGKEEL_MAX_MARGIN";
  table.Row("PGKEEL_MAX_MARGIN", DurationField(time.max_margin),
            "The most kept back; between the two it is a tenth.");
  table.Row("PGKEEL_STALL_TIMEOUT", DurationField(time.stall_timeout),
            "Close a connection silent this long past a timeout or cancel.");
  table.Row("PGKEEL_SHUTDOWN_TIMEOUT", DurationField(time.shutdown_timeout, 0s),
            "How long running calls get to finish after SIGTERM.");
  table.Row("PGKEEL_WAIT_FOR_DATABASE", SwitchField(time.wait_for_database),
            "Calls wait out an outage within their budgets, unless they set fail_fast.");
  table.Row("PGKEEL_SLOW_CALL_TIME", DurationField(time.slow_call_time, 0s),
            "Log a call, or a step of one, that takes longer; 0 is off.");
}

void AddHealth(Table& table, HealthConfig& health) {
  table.Section("Health monitor");
  table.Row("PGKEEL_HEALTH_CHECK_TIMEOUT", DurationField(health.check_timeout),
            "The limit on a ping.");
  table.Row("PGKEEL_HEALTH_CHECK_INTERVAL", DurationField(health.check_interval),
            "The time between pings while healthy.");
  table.Row("PGKEEL_HEALTH_DEGRADED_CHECK_INTERVAL", DurationField(health.degraded_check_interval),
            "The time between pings while degraded.");
  table.Row("PGKEEL_HEALTH_FAILURE_THRESHOLD", NumberField(health.failure_threshold, 1, 1000),
            "Failures in a row that make the service unhealthy.");
  table.Row("PGKEEL_HEALTH_SUCCESS_THRESHOLD", NumberField(health.success_threshold, 1, 1000),
            "Successes in a row that make it healthy again.");
  table
      .Row("PGKEEL_RECONNECT_MIN_DELAY", DurationField(health.reconnect_min_delay),
           "The first delay between attempts to reconnect.")
      .at_most = "PGKEEL_RECONNECT_MAX_DELAY";
  table.Row("PGKEEL_RECONNECT_MAX_DELAY", DurationField(health.reconnect_max_delay),
            "The delay at which the doubling stops.");
  table.Row("PGKEEL_PROBE_INTERVAL", DurationField(health.probe_interval),
            "The time between probes while calls are being turned away.");
}

void AddBreaker(Table& table, BreakerConfig& breaker) {
  table.Section("Circuit breaker");
  table.Row("PGKEEL_BREAKER_FAILURE_THRESHOLD",
            NumberField(breaker.failure_threshold, 1, 1'000'000),
            "Failures within the window that open the circuit.");
  table.Row("PGKEEL_BREAKER_WINDOW", DurationField(breaker.window), "How long a failure counts.");
  table.Row("PGKEEL_BREAKER_OPEN_TIME", DurationField(breaker.open_time),
            "How long the circuit stays open unless a probe succeeds.");
  table.Row("PGKEEL_BREAKER_SUCCESS_THRESHOLD", NumberField(breaker.success_threshold, 1, 1000),
            "Successes that close a half-open circuit.");
  table.Row("PGKEEL_BREAKER_COUNT_ADAPTIVE_TIMEOUTS", SwitchField(breaker.count_adaptive_timeouts),
            "Count a call that outruns its adaptive limit as a failure.");
}

// A budget much smaller than this would refuse every call.
Field BudgetField(std::size_t& member) {
  Field field = SizeField(member, 16 * kKiB * kKiB, kKiB * kGiB);
  field.allowed += ", or 0";
  field.read = [&member, read = field.read](std::string_view text) {
    if (text != "0") return read(text);
    member = 0;
    return absl::OkStatus();
  };
  return field;
}

void AddLimits(Table& table, LimitConfig& limits) {
  table.Section("Size limits");
  table.Row("PGKEEL_MEMORY_BUDGET", BudgetField(limits.memory_budget),
            "The most that calls may hold together; 0 is 256MiB, or more if the next two are "
            "raised.");
  table.Row("PGKEEL_MAX_REQUEST_BYTES", SizeField(limits.max_request_bytes, kKiB, kGiB),
            "The largest request.");
  table.Row("PGKEEL_MAX_RESPONSE_BYTES", SizeField(limits.max_response_bytes, kKiB, kGiB),
            "The largest response; gRPC clients take 4MiB by default.");
  table.Row("PGKEEL_MAX_BATCH_STATEMENTS", NumberField(limits.max_batch_statements, 1, 1'000'000),
            "The most statements in a batch.");
}

void AddWrites(Table& table, WriteConfig& writes) {
  table.Section("Keys and the spool");
  table.Row("PGKEEL_LEDGER_SCHEMA", TextField(writes.ledger_schema, "SCHEMA"),
            "The schema of the table of idempotency keys.");
  table.Row("PGKEEL_KEY_RETENTION", DurationField(writes.key_retention, 1s, 8760h),
            "How long a key is remembered; the same on every replica.");
  table.Row("PGKEEL_SPOOL_DIR", FolderField(writes.spool_dir),
            "Where writes are buffered; unset, they never are.");
  table.Row("PGKEEL_SPOOL_MAX_BYTES", SizeField(writes.spool_max_bytes, kKiB, kKiB * kGiB),
            "The most that the spool may hold.");
}

void AddAccess(Table& table, AccessConfig& access) {
  table.Section("Access");
  table.Row("PGKEEL_TOKENS_FILE", FileField(access.tokens_file),
            "Lines of name:token, name:token:admin or name:token:read-only.");
  table.Row("PGKEEL_CALLERS_FILE", FileField(access.callers_file),
            "YAML with each caller's login, share of the pool, limits and settings.");
  table.Row("PGKEEL_TLS_CERT_FILE", FileField(access.tls_cert_file),
            "The server's certificate chain, in PEM.");
  table.Row("PGKEEL_TLS_KEY_FILE", FileField(access.tls_key_file), "Its private key.");
  table.Row("PGKEEL_TLS_CLIENT_CA_FILE", FileField(access.tls_client_ca_file),
            "Callers must show a certificate from one of these authorities.");
  table.Row("PGKEEL_ADMIN_CERTIFICATES", TextField(access.admin_certificates, "NAMES"),
            "The common names of admin callers, separated by commas.");
  table.Row("PGKEEL_READ_ONLY_CERTIFICATES", TextField(access.read_only_certificates, "NAMES"),
            "The common names of read-only callers, separated by commas.");
  table.Row("PGKEEL_RELOAD_INTERVAL", DurationField(access.reload_interval, 100ms),
            "How often those files are read again.");
  table.Row("PGKEEL_MAX_CONNECTIONS_PER_CALLER",
            NumberField(access.max_connections_per_caller, 0, 100),
            "The most of the pool that one named caller may hold; 0 is no cap.");
  table.Row("PGKEEL_MAX_CONNECTION_AGE", DurationField(access.max_connection_age, 0s),
            "When callers are asked to reconnect, which spreads them over replicas; 0 is never.");
}

void AddLog(Table& table, LogConfig& log) {
  table.Section("Log");
  table.Row("PGKEEL_LOG_LEVEL", LogLevelField(log.level), "The least severe events to log.");
  table.Row("PGKEEL_LOG_FORMAT", LogFormatField(log.format),
            "With auto, text on a terminal and JSON otherwise.");
}

}  // namespace

std::string Setting::Flag() const {
  std::string words = absl::AsciiStrToLower(absl::StripPrefix(name, "PGKEEL_"));
  std::ranges::replace(words, '_', '-');
  return "--" + words;
}

std::vector<Setting> BindSettings(Config& config) {
  Table table;
  AddDatabase(table, config.database);
  AddListening(table, config);
  AddPool(table, config.pool);
  AddTime(table, config.time);
  AddHealth(table, config.health);
  AddBreaker(table, config.breaker);
  AddLimits(table, config.limits);
  AddWrites(table, config.writes);
  AddAccess(table, config.access);
  AddLog(table, config.log);
  return table.Take();
}

std::string SettingsAsMarkdown() {
  Config defaults;
  std::string page;
  std::string section;
  for (const Setting& setting : BindSettings(defaults)) {
    if (std::exchange(section, setting.section) != setting.section) {
      absl::StrAppend(&page, page.empty() ? "" : "\n", "### ", section,
                      "\n\n| Variable | Default | Meaning | Values |\n|---|---|---|---|\n");
    }
    std::string shown = setting.field.show();
    if (!shown.empty()) shown = absl::StrCat("`", shown, "`");
    absl::StrAppend(&page, "| `", setting.name, "` | ", setting.required ? "required" : shown,
                    " | ", setting.description, " | ", setting.field.allowed,
                    setting.at_most.empty() ? "" : ", at most `" + setting.at_most + "`", " |\n");
  }
  return page;
}

}  // namespace pgkeel
