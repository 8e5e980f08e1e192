#include "client/command/io/input.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <system_error>

#include "absl/strings/ascii.h"
#include "client/command/io/interrupt.h"
#include "text/utf8.h"

namespace pgkeel::command {
namespace {

constexpr int kStopCheckMilliseconds = 50;

// Of a pipe that is to be read twice. The second limit holds where there is no temporary folder.
constexpr std::size_t kKeptInMemory = std::size_t{16} << 20;
constexpr std::size_t kMaxKeptInMemory = std::size_t{256} << 20;

std::string LastSystemError() { return std::generic_category().message(errno); }

// Not /tmp by default, which is often memory.
std::string TemporaryFolder() {
  const char* const folder = std::getenv("TMPDIR");  // NOLINT(concurrency-mt-unsafe): none is set
  return folder != nullptr && *folder != '\0' ? folder : "/var/tmp";
}

int MakeNamelessFile() {
  std::string path = TemporaryFolder() + "/pgkeel-XXXXXX";
  const int descriptor = mkostemp(path.data(), O_CLOEXEC);
  if (descriptor >= 0) unlink(path.c_str());
  return descriptor;
}

std::optional<Transcoder> TranscoderFor(const std::string& encoding) {
  if (NamesUtf8(encoding)) return std::nullopt;
  return Transcoder::ToUtf8From(encoding);
}

}  // namespace

Input::Input(std::string path, std::stop_token stop)
    : path_(std::move(path)), stop_(std::move(stop)) {}

Input::~Input() {
  if (descriptor_ >= 0 && path_ != "-") close(descriptor_);
  if (overflow_ >= 0) close(overflow_);
}

absl::Status Input::Open(bool rewindable) {
  descriptor_ = path_ == "-" ? STDIN_FILENO : open(path_.c_str(), O_RDONLY | O_CLOEXEC);
  struct stat status = {};
  if (descriptor_ < 0 || fstat(descriptor_, &status) != 0) return Error(LastSystemError());
  if (S_ISREG(status.st_mode)) {
    start_ = lseek(descriptor_, 0, SEEK_CUR);
    size_ = status.st_size - std::min<std::int64_t>(*start_, status.st_size);
  }
  keeping_ = rewindable && !start_.has_value();
  while (!ended_ && kept_.size() < kHeadBytes) {
    const absl::StatusOr<std::string> bytes = ReadFrom(descriptor_, kHeadBytes - kept_.size());
    if (!bytes.ok()) return bytes.status();
    ended_ = bytes->empty();
    kept_ += *bytes;
  }
  return absl::OkStatus();
}

absl::StatusOr<std::string> Input::Read() {
  absl::StatusOr<std::string> bytes = std::string();
  if (position_ < kept_.size()) {
    bytes = kept_.substr(position_, kHeadBytes);
  } else if (replaying_) {
    if (overflow_ >= 0) bytes = ReadFrom(overflow_, kHeadBytes);
  } else if (!ended_) {
    bytes = ReadFrom(descriptor_, kHeadBytes);
    if (!bytes.ok()) return bytes;
    ended_ = bytes->empty();
    if (absl::Status kept = keeping_ ? Keep(*bytes) : absl::OkStatus(); !kept.ok()) return kept;
  }
  if (bytes.ok()) position_ += bytes->size();
  return bytes;
}

absl::Status Input::Rewind() {
  position_ = 0;
  replaying_ = keeping_;
  off_t moved = 0;
  if (start_.has_value() && !is_all_head()) {
    ended_ = false;
    moved = lseek(descriptor_, *start_ + static_cast<off_t>(kept_.size()), SEEK_SET);
  } else if (overflow_ >= 0) {
    moved = lseek(overflow_, 0, SEEK_SET);
  }
  return moved < 0 ? Error(LastSystemError()) : absl::OkStatus();
}

absl::StatusOr<std::string> Input::ReadFrom(int descriptor, std::size_t count) const {
  std::string bytes(count, '\0');
  while (!stop_.stop_requested()) {
    pollfd readable{.fd = descriptor, .events = POLLIN};
    if (poll(&readable, 1, kStopCheckMilliseconds) <= 0) continue;
    const ssize_t size = read(descriptor, bytes.data(), count);
    if (size < 0 && errno != EINTR && errno != EAGAIN) return Error(LastSystemError());
    // Ctrl-C also ends the program that writes the pipe, which then looks complete.
    if (size < 0 || (size == 0 && (PendingSignal() != 0 || stop_.stop_requested()))) continue;
    bytes.resize(size);
    return bytes;
  }
  return absl::CancelledError("cancelled while reading " + name());
}

absl::Status Input::Keep(const std::string& bytes) {
  if (kept_.size() >= kKeptInMemory && overflow_ < 0) overflow_ = MakeNamelessFile();
  if (overflow_ < 0 && kept_.size() + bytes.size() <= kMaxKeptInMemory) {
    kept_ += bytes;
    return absl::OkStatus();
  }
  if (overflow_ >= 0) {
    Output file(overflow_);
    if (file.Print(bytes)) return absl::OkStatus();
    errno = file.error();
  }
  const std::string cause = LastSystemError();
  return Error("cannot keep a copy in " + TemporaryFolder() + ": " + cause +
               "; set TMPDIR to a folder with room, or give a file");
}

absl::Status Input::Error(const std::string& what) const {
  return absl::InvalidArgumentError(name() + ": " + what);
}

TextInput::TextInput(Input& input, const std::string& encoding, Output* warnings)
    : input_(input),
      encoding_(encoding),
      decoder_(input.head(), TranscoderFor(encoding)),
      warnings_(warnings) {
  // A byte-order mark overrides the name.
  if (encoding.empty() || NamesUtf8(encoding) || input.head().starts_with("\xEF\xBB\xBF")) {
    warnings_ = nullptr;
  }
}

// The first bytes that have more than ASCII decide, however far into the file they are.
void TextInput::WarnIfUtf8(std::string_view bytes) {
  if (warnings_ == nullptr) return;
  // The last character may be cut.
  while (!input_.is_all_head() && !bytes.empty() && !absl::ascii_isascii(bytes.back())) {
    bytes.remove_suffix(1);
  }
  if (std::ranges::all_of(bytes, absl::ascii_isascii)) return;
  if (IsUtf8(bytes)) {
    warnings_->Print("pgkeel: warning: " + Printable(input_.name()) +
                     " looks like UTF-8, but is read as " + Printable(encoding_) +
                     "; if it is UTF-8, give --encoding UTF8\n");
  }
  warnings_ = nullptr;
}

absl::StatusOr<std::string> TextInput::Read() {
  while (true) {
    absl::StatusOr<std::string> bytes = input_.Read();
    if (!bytes.ok()) return bytes;
    WarnIfUtf8(*bytes);
    absl::StatusOr<std::string> text =
        decoder_.Decode(*bytes, /*last=*/bytes->empty() || input_.is_all_head());
    if (!text.ok()) {
      return absl::InvalidArgumentError(input_.name() + ": " +
                                        std::string(text.status().message()) +
                                        ", or name its encoding with --encoding");
    }
    if (!text->empty() || bytes->empty()) return text;
  }
}

}  // namespace pgkeel::command
