// Follows the HTTP/2 frames of one caller's connection, to learn what gRPC does not tell.
//
// Once gRPC is asked for a message it gathers all of it, whatever its size, before it applies any
// limit. The meter sees the length in the message's first five bytes, so a call can decide whether
// to ask. It also makes a drain exact; see Drain. gRPC still does all of the protocol.
#ifndef PGKEEL_SERVER_FRONT_GRPC_SOCKETS_HTTP2_METER_H_
#define PGKEEL_SERVER_FRONT_GRPC_SOCKETS_HTTP2_METER_H_

#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

namespace pgkeel {

// The meter adds this header to each call, because gRPC does not say which stream a call is.
inline constexpr std::string_view kStreamHeader = "pgkeel-stream";

// The messages that have begun to arrive on one stream. Safe on any thread.
class StreamMeter {
 public:
  struct Message {
    std::uint32_t length;
    bool compressed;
  };
  struct Progress {
    std::optional<Message> next;
    bool whole = false;       // all of `next` has arrived
    bool ended = false;       // the caller will send no more
    bool last = false;        // it has ended, and nothing follows `next`
    bool more = false;        // another message has begun after `next`
    bool going_away = false;  // the connection takes no new streams, as when it has grown old
  };

  Progress Peek() const;
  void Pop();
  // `changed` runs inside gRPC's read, on any thread, so it must only pass the news on.
  void OnChange(std::function<void()> changed);

 private:
  friend class Http2Meter;

  void Add(std::string_view data, bool ends);
  void NoteGoingAway();

  mutable std::mutex mutex_;
  std::function<void()> changed_;
  std::vector<Message> messages_;  // no more than fit in the stream's flow-control window
  std::string prefix_;             // of a message whose first five bytes are incomplete
  std::size_t missing_ = 0;        // of the newest message
  bool ended_ = false;
  bool going_away_ = false;
};

// Safe on any thread, with one reader and one writer at a time.
class Http2Meter {
 public:
  // The value of kStreamHeader is `label`, and then the stream's id as eight hexadecimal digits.
  Http2Meter(std::string label, std::size_t max_streams)
      : label_(std::move(label)), max_streams_(max_streams) {}

  const std::string& label() const { return label_; }

  // Takes bytes from the caller. False if the connection should be ended.
  [[nodiscard]] bool Receive(std::string_view bytes);
  // Moves out as much as fits of what gRPC is to read in their place.
  std::size_t Deliver(std::span<char> room);
  bool has_undelivered() const { return delivered_ < inbound_.size(); }

  // Call Amend on what gRPC is about to write, and Sent with as much of it as was written.
  void Amend(std::span<const std::span<char>> pieces);
  void Sent(std::span<char> bytes);

  // Null if the stream is over, or was claimed before.
  std::shared_ptr<StreamMeter> Claim(std::uint32_t id);
  bool has_unclaimed() const;

  // Keeps later streams from gRPC, and has its GOAWAY name the last one that it was given. Clients
  // then know that the others never ran, and send them elsewhere unasked. By itself, gRPC names
  // that stream only after a round trip, which an idle client never makes, and cancels the calls
  // that arrive meanwhile.
  void Drain();

 private:
  // A place in a run of frames.
  struct Cursor {
    // Takes from `bytes` as much of the header as is missing. True when that completes it.
    bool ReadHeader(std::string_view& bytes);
    // Takes as much of the payload as there is.
    std::string_view ReadPayload(std::string_view& bytes);
    bool in_header() const { return header_bytes < header.size(); }
    bool at_end() const { return !in_header() && payload_bytes == length(); }
    std::uint32_t length() const;
    char type() const { return header[3]; }
    bool Has(int flag) const { return (header[4] & flag) != 0; }
    std::uint32_t stream() const;

    std::array<char, 9> header{};
    std::size_t header_bytes = 0;
    std::size_t payload_bytes = 0;
  };
  struct Stream {
    std::shared_ptr<StreamMeter> meter = std::make_shared<StreamMeter>();
    bool claimed = false;
  };

  void BeginInboundFrame();
  void AppendLabel();
  void Follow(Cursor& cursor, std::span<char> bytes, bool sent);
  void NoteGoaway(std::size_t offset, std::span<char> payload, bool sent);

  const std::string label_;
  const std::size_t max_streams_;

  // These belong to the reader.
  std::size_t preface_left_ = 24;
  Cursor reading_;
  bool labelling_ = false;
  std::string inbound_;
  std::size_t delivered_ = 0;

  mutable std::mutex mutex_;
  std::unordered_map<std::uint32_t, Stream> streams_;
  std::uint32_t newest_ = 0;
  std::uint32_t last_allowed_ = UINT32_MAX;
  bool draining_ = false;
  bool said_goaway_ = false;
  Cursor writing_;
  std::uint32_t goaway_names_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_GRPC_SOCKETS_HTTP2_METER_H_
