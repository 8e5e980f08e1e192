#include "server/notifications/hub.h"

#include <algorithm>
#include <utility>

#include "absl/strings/str_replace.h"
#include "server/policy/schedule.h"
#include "text/duration.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

constexpr Duration kPingInterval = 2s;
constexpr int kMaxUnlistenedAtOnce = 1000;
// Far more than PostgreSQL allows, so a payload is only ever made valid UTF-8, and never cut.
constexpr std::size_t kMaxPayloadBytes = std::size_t{256} << 10;

}  // namespace

Failure CannotListenBehindPooler() {
  return InvalidRequest(
      "LISTEN needs a connection of its own, which the pooler behind pgkeel does not give.",
      "Listen through a pgkeel that connects to PostgreSQL itself.");
}

NotificationHub::NotificationHub(Loop& loop, const Config& config, PoolManager& pools,
                                 Connector& connector, MemoryBudget& memory, SharedStats& stats,
                                 Log& log)
    : config_(config),
      pools_(pools),
      connector_(connector),
      memory_(&memory),
      stats_(stats),
      log_(log),
      wakeup_(loop) {
  pools_.pool().OnOpened([this](const PooledConnection& opened) { OnPoolOpened(opened); });
}

void NotificationHub::Stop() {
  stopped_ = true;
  wakeup_.Notify();
}

void NotificationHub::Add(const SubscriptionPtr& subscription) {
  subscriptions_.insert(subscription);
  for (const std::string& channel : subscription->channels())
    subscription->Join(by_channel_.try_emplace(channel, memory_).first->second);
  waiting_.push_back(subscription);
  // A new caller is told soon whether the database can be reached.
  connect_at_ = std::min(connect_at_, failed_at_ + config_.health.probe_interval);
  Publish();
}

void NotificationHub::Remove(const SubscriptionPtr& subscription) {
  subscription->End(std::nullopt);
  subscriptions_.erase(subscription);
  std::erase(waiting_, subscription);
  for (const std::string& channel : subscription->channels()) {
    const auto found = by_channel_.find(channel);
    if (found == by_channel_.end() || !found->second.subscribers().empty()) continue;
    by_channel_.erase(found);
    if (connection_ != nullptr) deserted_.insert(channel);
  }
  Publish();
}

void NotificationHub::Publish() {
  stats_.Update(
      [this](Snapshot& now) { now.streams.subscribers = static_cast<int>(subscriptions_.size()); });
  wakeup_.Notify();
}

Task<> NotificationHub::Run() {
  while (!stopped_) {
    const TimePoint next = co_await Advance();
    if (next != kLongAgo && !stopped_) co_await wakeup_.WaitUntil(next);
  }
  Close();
}

Task<TimePoint> NotificationHub::Advance() {
  if (subscriptions_.empty()) {
    Close();
    co_return kNever;
  }
  if (connection_ == nullptr) {
    if (Clock::now() < connect_at_) co_return connect_at_;
    co_await Connect();
  } else if (const std::optional<Breakage> breakage = connection_->pipeline().breakage()) {
    Lose(breakage->cause);
  } else if (!waiting_.empty()) {
    co_await Serve(waiting_.front());
  } else if (!deserted_.empty()) {
    co_await Unlisten();
  } else if (Clock::now() >= ping_at_) {
    // A link that has gone silent looks just like a channel on which nothing happens.
    connection_->pipeline().Send({.purpose = Purpose::kPing}, "SELECT", {});
    co_await Fly();
    failures_ = 0;
  } else {
    co_return ping_at_;
  }
  co_return kLongAgo;
}

Task<> NotificationHub::Connect() {
  Opened<Connection> connected = co_await connector_.Open();
  if (connected.connection == nullptr) {
    if (!stopped_) Lose(connected.error.cause, connected.error.login_refused);
    co_return;
  }
  if (connected.connection->facts().behind_pooler) {
    for (const SubscriptionPtr& subscription : subscriptions_)
      subscription->End(CannotListenBehindPooler());
    connect_at_ = (failed_at_ = Clock::now()) + config_.health.probe_interval;
    co_return;
  }
  connection_ = std::move(connected.connection);
  connection_->pipeline().set_listener(&wakeup_);
  connection_->pipeline().set_notification_receiver(
      [this](const char* channel, const char* payload) { OnNotification(channel, payload); });
  ping_at_ = Clock::now() + kPingInterval;
  log_.Info("listener_opened", "Opened the connection for notifications",
            {{"connection", connection_->id()},
             {"server", connection_->facts().server},
             {"backend_pid", connection_->facts().backend_pid}});
}

// Each has a flight of its own, so that a name which PostgreSQL refuses harms no other.
Task<> NotificationHub::Serve(SubscriptionPtr subscription) {
  std::vector<std::string> added;
  std::ranges::copy_if(subscription->channels(), std::back_inserter(added),
                       [this](const std::string& channel) { return !listened_.contains(channel); });
  std::optional<ServerError> error;
  if (!added.empty()) {
    for (const std::string& channel : added) Send("LISTEN", channel);
    error = co_await Fly();
  }
  if (connection_->pipeline().breakage()) co_return;
  if (error && !error->sqlstate().starts_with("22") && !error->sqlstate().starts_with("42")) {
    // Such as a standby's, which has no notifications.
    connection_->pipeline().Break(Breakage::Kind::kAbandoned, error->diagnostic().message());
    co_return;
  }
  if (!waiting_.empty() && waiting_.front() == subscription) waiting_.pop_front();
  if (error) {
    subscription->End(error->ToFailure());
    co_return;
  }
  listened_.insert(added.begin(), added.end());
  subscription->Activate();
}

Task<> NotificationHub::Unlisten() {
  for (int i = 0; i < kMaxUnlistenedAtOnce && !deserted_.empty(); ++i) {
    const std::string channel = std::move(deserted_.extract(deserted_.begin()).value());
    if (!by_channel_.contains(channel) && listened_.erase(channel) > 0) Send("UNLISTEN", channel);
  }
  co_await Fly();
}

void NotificationHub::Send(const char* command, const std::string& channel) {
  const std::string sql =
      std::string(command) + " \"" + absl::StrReplaceAll(channel, {{"\"", "\"\""}}) + "\"";
  connection_->pipeline().Send({.purpose = Purpose::kSetup}, sql.c_str(), {});
}

Task<std::optional<ServerError>> NotificationHub::Fly() {
  Pipeline& pipeline = connection_->pipeline();
  const Duration limit = config_.health.check_timeout;
  TimePoint deadline = Clock::now() + limit;
  std::uint64_t heard = received_;
  std::optional<ServerError> error;
  pipeline.Launch();
  while (true) {
    while (const std::optional<Reply> reply = connection_->Poll()) {
      if (reply->kind() == Reply::Kind::kError) error.emplace(reply->result());
    }
    if (!pipeline.flying() || pipeline.breakage()) break;
    // The answer may be behind a flood of notifications.
    if (std::exchange(heard, received_) != received_) deadline = Clock::now() + limit;
    if (stopped_ || Clock::now() >= deadline) {
      pipeline.Break(Breakage::Kind::kLost, "no answer in " + FormatDuration(limit));
      break;
    }
    co_await wakeup_.WaitUntil(deadline);
  }
  ping_at_ = Clock::now() + kPingInterval;
  co_return error;
}

void NotificationHub::OnNotification(const char* channel, const char* payload) {
  ++received_;
  stats_.Update([](Snapshot& now) { ++now.streams.notifications; });
  const auto found = by_channel_.find(std::string_view(channel));
  if (found == by_channel_.end()) return;
  v1::ListenResponse response;
  response.mutable_notification()->set_channel(channel);
  response.mutable_notification()->set_payload(ClipUtf8(payload, kMaxPayloadBytes));
  std::string encoded = response.SerializeAsString();
  MakeRoom(ChannelLog::BytesOf(encoded));
  found->second.Append(received_, std::move(encoded));
}

// When memory is short, those who have read nothing for longest give up their backlogs. A
// prompt reader in the middle of a burst is the last of them, though its backlog be the largest.
void NotificationHub::MakeRoom(std::size_t bytes) {
  const std::size_t held = memory_.bytes();
  if (held + bytes <= kSmallBacklogBytes || memory_.Resize(held + bytes)) {
    memory_.Force(held);
    return;
  }
  std::multimap<TimePoint, Subscription*> idlest_first;
  for (const SubscriptionPtr& subscription : subscriptions_)
    idlest_first.emplace(subscription->backlog().untouched_since, subscription.get());
  // Freeing more than is needed keeps the next notification from coming here too.
  for (const auto& [since, subscription] : idlest_first) {
    if (memory_.bytes() <= held / 8 * 7) break;
    subscription->Overflow();
  }
}

// After a failover the old primary may run on, and would be listened to in vain.
void NotificationHub::OnPoolOpened(const PooledConnection& opened) {
  if (connection_ == nullptr) {
    connect_at_ = std::min(connect_at_, failed_at_ + config_.health.probe_interval);
    wakeup_.Notify();
  } else if (!opened.ServerIsReadOnly() && opened.facts().started != connection_->facts().started) {
    connection_->pipeline().Break(Breakage::Kind::kAbandoned,
                                  "the pool has moved to another server");
  }
}

void NotificationHub::Lose(const std::string& cause, bool login_refused) {
  const bool was_open = connection_ != nullptr;
  connection_.reset();
  Close();
  failed_at_ = Clock::now();
  Duration delay = ReconnectDelay(config_.health, ++failures_, pools_.pool().Chance());
  if (!login_refused) delay = failures_ == 1 ? 0s : std::min(delay, kPingInterval);
  connect_at_ = failed_at_ + delay;
  log_.Warn("listener_failed", "The connection for notifications failed: " + cause,
            {{"retry_in_seconds", delay}});

  // One that was lost may only have been stale, so new callers wait for the next attempt.
  const bool patient =
      (pools_.pauser().paused() || config_.time.wait_for_database) && !login_refused;
  const bool gives_up = (!was_open || failures_ > 1) && !patient;
  waiting_.clear();
  for (const SubscriptionPtr& subscription : subscriptions_) {
    subscription->Interrupt(received_, "The connection to the database was lost: " + cause + ".");
    if (gives_up && subscription->state() == Subscription::State::kStarting) {
      subscription->End(Transient(
          v1::FAILURE_CODE_CONNECTION_FAILED, "Cannot listen on the database: " + cause + ".",
          "Try again shortly. If it persists, check the database and the network.",
          config_.health.probe_interval));
    }
    if (subscription->state() != Subscription::State::kOver) waiting_.push_back(subscription);
  }
}

void NotificationHub::Close() {
  if (connection_ != nullptr)
    log_.Info("listener_closed", "Closed the connection for notifications",
              {{"connection", connection_->id()}});
  connection_.reset();
  listened_.clear();
  deserted_.clear();
}

}  // namespace pgkeel
