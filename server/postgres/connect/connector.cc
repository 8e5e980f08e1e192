#include "server/postgres/connect/connector.h"

#include <fcntl.h>
#include <libpq-fe.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <mutex>
#include <utility>

#include "absl/strings/match.h"
#include "server/config/password_file.h"
#include "server/postgres/relay/relay_connection.h"
#include "text/duration.h"

namespace pgkeel {
namespace {

constexpr int kOldestServer = 140000;
// A row's text can be several times the size of its Value; see RowDecoder.
constexpr std::size_t kMessageBytesPerResponseByte = 6;
constexpr Duration kLoginPollInterval = 250ms;

using Connected = Opened<PooledConnection>;

Connected Failed(std::string cause, bool login_refused = false) {
  return {.error = {.cause = std::move(cause), .login_refused = login_refused}};
}

}  // namespace

// The blocking part of opening a connection. The loop reads the results only after Run returns.
class Connector::Attempt {
 public:
  Attempt(Config config, ConnectionString connection_string, SlotKey wanted, Goal goal,
          std::shared_ptr<LoginRefusals> refusals)
      : key(std::move(wanted)),
        config_(std::move(config)),
        connection_string_(std::move(connection_string)),
        goal_(goal),
        refusals_(std::move(refusals)) {}

  void Run() {
    TryOnce();
    // A server that ends one new session, as when an operator ends them all, may take the next.
    const bool may_pass = logged_in || finding == LoginRefusals::Finding::kPassed;
    if (!handle.ok() && may_pass && Expose(-1)) TryOnce();
  }

  // From the loop: ends a wait for the server, if the socket is known by now.
  void Abandon() {
    const std::lock_guard lock(mutex_);
    abandoned_ = true;
    if (socket_ >= 0) shutdown(socket_, SHUT_RDWR);
  }

  const SlotKey key;
  absl::StatusOr<std::unique_ptr<Handle>> handle;
  absl::StatusOr<TypeCatalog> types;
  absl::StatusOr<SessionFacts> facts;
  LoginRefusals::Finding finding = LoginRefusals::Finding::kOther;
  std::atomic<bool> logged_in = false;  // these two may be read at any time
  std::atomic<int> passes = 1;          // through the hosts
  Wakeup* waiter = nullptr;             // these two belong to the loop
  bool finished = false;

 private:
  void TryOnce() {
    handle = Connect();
    if (!handle.ok() || goal_ == Goal::kLogin) return;
    logged_in = true;
    pg_conn* raw = (*handle)->raw();
    if (PQserverVersion(raw) < kOldestServer) {
      handle = absl::FailedPreconditionError("pgkeel needs PostgreSQL 14 or later");
      return;
    }
    if (Expose(PQsocket(raw))) types = key.relayed ? TypeCatalog() : (*handle)->ReadBuiltInTypes();
    facts = types.ok() ? (*handle)->ReadFacts(config_, key.relayed) : types.status();
    Expose(-1);
    if (!facts.ok()) handle = facts.status();
  }

  absl::StatusOr<std::unique_ptr<Handle>> Connect() {
    absl::StatusOr<std::string> password = std::string();
    const std::string& login = key.login;
    const auto listed = config_.callers.password_files.find(login);
    if (!login.empty() && listed == config_.callers.password_files.end())
      return absl::NotFoundError("PGKEEL_CALLERS_FILE no longer has this login");
    const std::string& password_file =
        login.empty() ? config_.database.password_file : listed->second;
    if (!password_file.empty()) password = ReadPasswordFile(password_file);
    if (!password.ok()) return password.status();
    const bool writable_only = connection_string_.prefers_writable();
    std::string parameters = connection_string_.Build(config_, key, *password, writable_only);
    auto opened = Handle::Open(parameters);
    if (goal_ == Goal::kWritableHost) return opened;
    // These are libpq's words, not the server's.
    if (writable_only && absl::StrContains(opened.status().message(), "read-only")) {
      // Only standbys are up, and reads are better than nothing.
      ++passes;
      parameters = connection_string_.Build(config_, key, *password, false);
      opened = Handle::Open(parameters);
    }
    if (opened.ok()) return opened;
    finding = refusals_->Judge(std::string(opened.status().message()), parameters,
                               config_.database.connect_timeout / 2);
    return opened;
  }

  // Keeps a duplicate, since libpq may close its descriptor and the number be reused.
  bool Expose(int socket) {
    const std::lock_guard lock(mutex_);
    if (socket_ >= 0) close(socket_);
    socket_ = socket < 0 ? -1 : fcntl(socket, F_DUPFD_CLOEXEC, 0);
    return !abandoned_;
  }

  Config config_;  // copies, since the thread may outlive the service's
  ConnectionString connection_string_;
  Goal goal_;
  std::shared_ptr<LoginRefusals> refusals_;
  std::mutex mutex_;
  int socket_ = -1;
  bool abandoned_ = false;
};

Connector::Connector(Loop& loop, Workers& workers, const Config& config)
    : loop_(loop),
      workers_(workers),
      config_(config),
      connection_string_(config),
      behind_pooler_(config.database.behind_pooler) {}

Task<Opened<Connection>> Connector::Open() {
  const SlotKey main;
  Connected connected = co_await OpenForPool(main, Goal::kBestHost, nullptr);
  std::unique_ptr<Connection> connection(static_cast<Connection*>(connected.connection.release()));
  co_return Opened<Connection>(std::move(connection), std::move(connected.error));
}

Task<Connected> Connector::OpenForPool(SlotKey key, Goal goal, std::function<void()> queued) {
  if (key.relayed && behind_pooler_) {
    co_return Failed("DATABASE_URL leads to a pooler, which the PostgreSQL port cannot work behind",
                     /*login_refused=*/true);
  }
  const auto attempt = std::make_shared<Attempt>(config_, connection_string_, key, goal, refusals_);
  const auto finish = [attempt] {
    attempt->finished = true;
    if (attempt->waiter != nullptr) attempt->waiter->Notify();
  };
  if (stopped_) co_return Failed("the service is stopping");
  if (!workers_.Start([attempt] { attempt->Run(); }, finish)) {
    co_return Failed("too many earlier attempts are stuck, probably in a name lookup");
  }
  const std::optional<ConnectError> error = co_await Await(*attempt, queued);
  if (error) {
    attempt->Abandon();
    co_return Failed(error->cause, error->login_refused);
  }
  if (!attempt->handle.ok()) {
    co_return Failed(OneLine(std::string(attempt->handle.status().message())),
                     attempt->finding == LoginRefusals::Finding::kRefused);
  }
  if (goal == Goal::kLogin) co_return Connected();
  Connected connected{.connection = TakeConnection(*attempt)};
  if (connected.connection == nullptr) co_return Failed("pgkeel is out of file descriptors");
  co_return connected;
}

std::unique_ptr<PooledConnection> Connector::TakeConnection(Attempt& attempt) {
  SessionFacts& facts = *attempt.facts;
  const PGconn* raw = (*attempt.handle)->raw();
  facts.server = std::string(PQhost(raw)) + ":" + PQport(raw);
  facts.backend_pid = PQbackendPID(raw);
  if (!attempt.key.login.empty()) facts.MakeCallers();
  if (attempt.key.relayed)
    return RelayConnection::Create(loop_, ++last_id_, *std::move(attempt.handle), std::move(facts));
  for (const std::string& name : connection_string_.overruled()) {
    facts.warnings.push_back(
        {"connection_option_overridden",
         "The connection's options set " + name +
             ", which gives way to pgkeel's own value. Use pgkeel's setting for it, or a call's "
             "settings."});
  }
  behind_pooler_ = facts.behind_pooler;
  const DatabaseConfig& database = config_.database;
  auto pipeline =
      Pipeline::Create(loop_, *std::move(attempt.handle),
                       StatementCache(behind_pooler_ ? 0 : database.statement_cache_size,
                                      database.statement_cache_lifetime),
                       config_.limits.max_response_bytes * kMessageBytesPerResponseByte);
  if (pipeline == nullptr) return nullptr;
  return std::make_unique<Connection>(++last_id_, std::move(pipeline), *std::move(attempt.types),
                                      std::move(facts));
}

Task<std::optional<ConnectError>> Connector::Await(Attempt& attempt,
                                                   const std::function<void()>& queued) {
  // libpq's own limit covers neither the name lookup nor the first query. It is in whole seconds,
  // and before version 17 at least two: only then is the next address tried.
  const Duration timeout = config_.database.connect_timeout;
  const Duration per_address =
      std::max<Duration>(std::chrono::ceil<std::chrono::seconds>(timeout), 2s);
  const Duration per_pass = per_address * (connection_string_.addresses() - 1) + timeout * 5 / 4;
  const TimePoint start = Clock::now();
  TimePoint since = start;
  std::optional<ConnectError> error;
  Wakeup wakeup(loop_);
  attempt.waiter = &wakeup;
  waiting_.insert(&wakeup);
  while (!attempt.finished && !error) {
    const TimePoint now = Clock::now();
    const TimePoint deadline = since + per_pass * attempt.passes.load();
    const bool is_queued =
        behind_pooler_ && attempt.logged_in && now < start + config_.pool.timeout;
    if (is_queued && queued) queued();
    if (stopped_ || (now >= deadline && !is_queued)) {
      error = {.cause = "no answer from the name server or the database in " +
                        FormatDuration(deadline - start)};
    } else if (now >= deadline) {
      // A pooler that is only busy goes on taking logins. One that has lost its server does not.
      Connected login = co_await OpenForPool(attempt.key, Goal::kLogin, nullptr);
      if (!login.error.cause.empty()) error = std::move(login.error);
      since = Clock::now();
    } else {
      co_await wakeup.WaitUntil(behind_pooler_ ? std::min(deadline, now + kLoginPollInterval)
                                               : deadline);
    }
  }
  waiting_.erase(&wakeup);
  attempt.waiter = nullptr;
  co_return attempt.finished ? std::nullopt : error;
}

void Connector::Stop() {
  stopped_ = true;
  for (Wakeup* waiter : waiting_) waiter->Notify();
}

}  // namespace pgkeel
