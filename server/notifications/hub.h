// The one connection on which all Listen streams listen. It is outside the pool, open only while
// someone listens, and always read, so that no subscriber can hold up PostgreSQL's queue.
#ifndef PGKEEL_SERVER_NOTIFICATIONS_HUB_H_
#define PGKEEL_SERVER_NOTIFICATIONS_HUB_H_

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "server/context/turns.h"
#include "server/notifications/subscription.h"
#include "server/pool/pool_manager.h"
#include "server/postgres/connect/connector.h"

namespace pgkeel {

Failure CannotListenBehindPooler();

class NotificationHub {
 public:
  using SubscriptionPtr = std::shared_ptr<Subscription>;

  NotificationHub(Loop& loop, const Config& config, PoolManager& pools, Connector& connector,
                  MemoryBudget& memory, SharedStats& stats, Log& log);

  Task<> Run();
  void Stop();

  void Add(const SubscriptionPtr& subscription);
  void Remove(const SubscriptionPtr& subscription);
  Turns& turns() { return turns_; }  // for sending events

 private:
  // Does the next thing that is due, and returns when to look again.
  Task<TimePoint> Advance();
  Task<> Connect();
  Task<> Serve(SubscriptionPtr subscription);
  Task<> Unlisten();
  // Flies what is queued. PostgreSQL's error, if it sent one; other trouble breaks the connection.
  Task<std::optional<ServerError>> Fly();
  void Send(const char* command, const std::string& channel);
  void OnNotification(const char* channel, const char* payload);
  void MakeRoom(std::size_t bytes);
  void OnPoolOpened(const PooledConnection& opened);
  void Lose(const std::string& cause, bool login_refused = false);
  void Close();
  void Publish();

  const Config& config_;
  PoolManager& pools_;
  Connector& connector_;
  Reservation memory_;  // for the entries of all logs
  SharedStats& stats_;
  Log& log_;
  Wakeup wakeup_;
  Turns turns_;
  bool stopped_ = false;

  std::set<SubscriptionPtr> subscriptions_;
  std::deque<SubscriptionPtr> waiting_;  // to start, or to listen again
  std::map<std::string, ChannelLog, std::less<>> by_channel_;

  std::unique_ptr<Connection> connection_;
  std::set<std::string> listened_;  // on that connection
  std::set<std::string> deserted_;  // those of them that may have no subscriber left
  std::uint64_t received_ = 0;
  TimePoint ping_at_ = kNever;
  int failures_ = 0;  // in a row
  TimePoint failed_at_ = kLongAgo;
  TimePoint connect_at_ = kLongAgo;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_NOTIFICATIONS_HUB_H_
