// libpq's pipeline mode on the loop. Commands are queued, leave together as a flight when Launch
// is called, and are answered in order. Nothing here blocks.
#ifndef PGKEEL_SERVER_POSTGRES_PIPELINE_H_
#define PGKEEL_SERVER_POSTGRES_PIPELINE_H_

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/postgres/canceller.h"
#include "server/postgres/libpq/handle.h"
#include "server/postgres/libpq/read_meter.h"
#include "server/postgres/pooled_connection.h"
#include "server/postgres/reply.h"
#include "server/postgres/server_error.h"
#include "server/postgres/statement_cache.h"
#include "server/runtime/loop.h"
#include "server/runtime/memory_budget.h"
#include "server/values/parameters.h"

namespace pgkeel {

// libpq drops a connection on which more parameters than this are described.
inline constexpr int kMaxDescribedParameters = 7498;

class Pipeline {
 public:
  // Null when out of descriptors. A message from the server may take `max_message_bytes`.
  static std::unique_ptr<Pipeline> Create(Loop& loop, std::unique_ptr<Handle> handle,
                                          StatementCache cache, std::size_t max_message_bytes);
  Pipeline(const Pipeline&) = delete;
  Pipeline& operator=(const Pipeline&) = delete;
  ~Pipeline();

  // Notified whenever Poll, Probe or Cancel may have something new to say.
  void set_listener(Wakeup* listener) { listener_ = listener; }

  // Without one, notifications are dropped.
  using NotificationReceiver = std::function<void(const char* channel, const char* payload)>;
  void set_notification_receiver(NotificationReceiver receiver) { receiver_ = std::move(receiver); }

  // Covers a large message from the server while it arrives. Without one, none may be very large.
  void set_intake(Reservation* intake) { intake_ = intake; }
  // libpq never shrinks its buffers, so they are about as large as the most that they have held.
  std::size_t buffer_bytes() const { return largest_message_ + largest_flight_; }

  void Send(Command command, const char* sql, const Parameters& parameters);
  // As Send, but through the cache. Nothing when that had it run unprepared.
  std::optional<StatementCache::Entry> SendCached(Command command, const char* sql,
                                                  const Parameters& parameters,
                                                  CacheRequest request);
  // As that, for one of pgkeel's own statements.
  void SendOwn(Command command, const char* sql, const Parameters& parameters);
  // With a `request`, the statement is kept for SendCached if the cache will have it.
  void SendDescribe(Command command, const char* sql, const TypeOids& types,
                    const std::optional<CacheRequest>& request);
  // Of a statement in the cache. It fails if its columns are no longer as they were described.
  void SendDescribeAgain(Command command, const char* name);
  void SendPrepare(Command command, const std::string& name, const char* sql,
                   const TypeOids& types);
  // Has the server send its answers so far without waiting for the end of the flight.
  void SendFlush();
  // A COPY with the client, which must be the flight's only command and exactly one statement.
  void SendCopy(Command command, const char* sql);
  void Launch();

  // After a kCopyReady: whether the socket has taken all data so far, and so more may be put.
  bool wants_copy_data() const {
    return !breakage_ && mode_ == Mode::kCopyIn && output_ == Output::kSent;
  }
  void PutCopyData(std::string_view data);
  void EndCopy(bool keep);

  // The next reply, or nothing for now. Commands skipped after an error get none. A caller that
  // stops polling stops reading the socket, which in turn stops PostgreSQL.
  std::optional<Reply> Poll();

  // The caller has stopped polling. A backend that is ended while it cannot write says nothing.
  void NoteBackpressure() { silence_explained_ = true; }

  // Between flights: looks whether the server has hung up.
  void Probe();

  // Notices since the last call: the first 100, up to 64 KiB.
  std::vector<v1::Diagnostic> TakeNotices();
  const std::vector<v1::Diagnostic>& notices() const { return notices_; }
  // Whether a commit since the last call was confirmed without its synchronous standby.
  bool TakeReplicationCut() { return std::exchange(replication_cut_, false); }

  // Keeps asking PostgreSQL to stop the flight: it ignores a cancel that arrives between two
  // commands. Returns when to call again.
  TimePoint Cancel(TimePoint now);
  Canceller& canceller() { return canceller_; }

  // Cuts the socket, which also ends a backend that ignores cancels.
  void Break(Breakage::Kind kind, std::string cause);

  bool flying() const { return !pending_.empty(); }
  const std::optional<Breakage>& breakage() const { return breakage_; }
  StatementCache& cache() { return cache_; }
  pg_conn* raw() const { return handle_->raw(); }

 private:
  // Then the loop serves others first.
  static constexpr std::size_t kBytesPerRead = std::size_t{256} << 10;

  // libpq allows no COPY in pipeline mode, so the connection leaves it for that flight.
  enum class Mode : std::uint8_t { kPipelined, kCopyCommand, kCopyIn, kCopyOut };
  enum class Input : std::uint8_t {
    kAwaited,
    kReadable,
    kEnded,  // reading failed, though libpq may still hold replies
  };
  enum class Output : std::uint8_t { kSent, kBlocked, kWritable };

  struct Pending {
    Command command;
    std::optional<std::uint64_t> prepares;  // a Parse: the cache's number, or 0 for unnamed
    bool describes = false;                 // asks for that statement's parameter types instead
  };

  Pipeline(Loop& loop, std::unique_ptr<Handle> handle, StatementCache cache,
           std::size_t max_message_bytes);

  void SendPrepared(Command command, const char* name, const Parameters& parameters);
  void Queued(int accepted, Pending pending);
  std::optional<Reply> Interpret(Reply::Result result);
  std::optional<Reply> InterpretError(Reply::Result result);
  std::optional<Reply> PollCopy();
  Reply Land(Reply::Result result);
  void EndCommand();
  void PassNotifications();
  void Equip(ReadMeter& meter);
  void CountSent(std::size_t bytes);
  bool HasRoomForMessage();
  bool Transfer();
  void Read();
  void Flush();
  void OnSocket(SocketWatch::Event event);
  void OnNotice(const pg_result* notice);
  void BreakOver(const ServerError& error);
  void BreakOverLibpq();
  void Notify();

  std::unique_ptr<Handle> handle_;
  StatementCache cache_;
  std::size_t max_message_bytes_;
  std::unique_ptr<SocketWatch> watch_;
  Wakeup* listener_ = nullptr;
  std::optional<Breakage> breakage_;
  NotificationReceiver receiver_;

  Mode mode_ = Mode::kPipelined;
  ErrorLookout lookout_;  // of the last COPY
  std::deque<Pending> pending_;
  bool command_begun_ = false;   // single-row mode has been chosen for the first pending command
  Reply::Result tagged_ending_;  // stands in for that command's last result
  bool flight_failed_ = false;
  bool silence_explained_ = false;  // should the connection close during this flight

  Input input_ = Input::kAwaited;
  Output output_ = Output::kSent;
  std::size_t turn_bytes_ = 0;     // read since the loop last served others
  std::size_t message_bytes_ = 0;  // read since the last whole message
  std::size_t flight_bytes_ = 0;
  std::size_t largest_message_ = 0;
  std::size_t largest_flight_ = 0;
  Reservation* intake_ = nullptr;

  std::vector<v1::Diagnostic> notices_;
  std::size_t notice_bytes_ = 0;
  bool replication_cut_ = false;

  Canceller canceller_;
};

// libpq's several lines as one.
std::string OneLine(std::string_view libpq_message);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_PIPELINE_H_
