// Buffered writing to a file descriptor, which remembers why it failed.
#ifndef PGKEEL_CLIENT_COMMAND_IO_OUTPUT_H_
#define PGKEEL_CLIENT_COMMAND_IO_OUTPUT_H_

#include <cstddef>
#include <string>
#include <string_view>

namespace pgkeel::command {

class Output {
 public:
  struct Size {
    std::size_t columns = 80;
    std::size_t rows = 24;
  };

  // The descriptor is borrowed. Nothing is written at destruction: call Flush().
  explicit Output(int descriptor);

  bool is_terminal() const { return is_terminal_; }
  Size TerminalSize() const;

  // Text appended here goes out with the next flush.
  std::string& buffer() { return buffer_; }

  // These return false once any write has failed; from then on text is dropped.
  bool Flush();
  bool FlushIfFull();
  bool Print(std::string_view text);

  // The errno of the write that failed, or 0.
  int error() const { return error_; }

 private:
  int descriptor_;
  bool is_terminal_;
  std::string buffer_;
  int error_ = 0;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_IO_OUTPUT_H_
