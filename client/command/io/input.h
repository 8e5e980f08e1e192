// A file or a pipe of any size, read a piece at a time.
#ifndef PGKEEL_CLIENT_COMMAND_IO_INPUT_H_
#define PGKEEL_CLIENT_COMMAND_IO_INPUT_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <stop_token>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/statusor.h"
#include "client/command/io/output.h"
#include "text/text_decoder.h"

namespace pgkeel::command {

// Errors start with the input's name. A stop request is a cancelled status, and never passes for
// the end of the input.
class Input {
 public:
  // "-" is standard input.
  Input(std::string path, std::stop_token stop);
  Input(const Input&) = delete;
  Input& operator=(const Input&) = delete;
  ~Input();

  // Waits for the head. With `rewindable`, what a pipe gives is kept, a large one's on the disk.
  absl::Status Open(bool rewindable);

  // The first 256 KiB, or all that there is.
  std::string_view head() const { return std::string_view(kept_).substr(0, kHeadBytes); }
  bool is_all_head() const { return kept_.size() < kHeadBytes; }

  // The next bytes, of which the first are at least the head. Empty at the end.
  absl::StatusOr<std::string> Read();
  // After the end: starts again.
  absl::Status Rewind();

  // For a message, and for a place in it: "standard input" and "stdin", or the path.
  std::string name() const { return path_ == "-" ? "standard input" : path_; }
  std::string short_name() const { return path_ == "-" ? "stdin" : path_; }
  std::uint64_t position() const { return position_; }
  std::uint64_t size() const { return size_; }  // zero for a pipe

 private:
  static constexpr std::size_t kHeadBytes = std::size_t{256} << 10;

  absl::StatusOr<std::string> ReadFrom(int descriptor, std::size_t count) const;
  absl::Status Keep(const std::string& bytes);
  absl::Status Error(const std::string& what) const;

  const std::string path_;
  const std::stop_token stop_;
  int descriptor_ = -1;
  std::optional<std::int64_t> start_;  // a regular file's offset when it was opened
  std::uint64_t size_ = 0;
  std::uint64_t position_ = 0;
  bool ended_ = false;  // a terminal can be read past its end
  bool keeping_ = false;
  std::string kept_;   // the first bytes
  int overflow_ = -1;  // a nameless file with the rest of those that were kept
  bool replaying_ = false;
};

// An Input as UTF-8, from its start. It must not outlive the Input.
class TextInput {
 public:
  // `encoding` may be empty; if not, it is one that Transcoder knows. `warnings`, unless it is
  // null, is told if the text is read in that encoding though it looks like UTF-8.
  TextInput(Input& input, const std::string& encoding, Output* warnings);

  // Empty at the end.
  absl::StatusOr<std::string> Read();

 private:
  void WarnIfUtf8(std::string_view bytes);

  Input& input_;
  const std::string encoding_;
  TextDecoder decoder_;
  Output* warnings_;  // null once there is nothing to look for
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_IO_INPUT_H_
