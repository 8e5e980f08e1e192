// Turns the rows of a file, however it was saved, into those that PostgreSQL reads as they were
// meant.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_LOAD_CLEANER_H_
#define PGKEEL_CLIENT_COMMAND_COPY_LOAD_CLEANER_H_

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/status.h"
#include "client/command/arguments/copy_arguments.h"
#include "client/command/copy/copy_rows.h"
#include "client/command/copy/load_layout.h"

namespace pgkeel::command {

// It must not outlive `copy`.
class LoadCleaner {
 public:
  LoadCleaner(LoadLayout layout, const CopyArguments& copy);

  // The statement that takes what Clean() gives.
  std::string Sql() const;

  // Appends the rows that `text` completes. The first text is at least the layout's head. An error
  // starts with its line.
  absl::Status Clean(std::string_view text, bool last, std::string& out);

  // The line of the file that PostgreSQL knows by that number, unless too many were left out.
  std::optional<std::uint64_t> FileLine(std::uint64_t sent_line) const;

 private:
  absl::Status CleanRow(std::string& out);
  absl::Status CheckNotJoined() const;
  absl::Status AppendRow(std::string& out) const;
  absl::Status CleanField(std::string_view field, const CopyColumn& column, std::string& out) const;
  absl::Status Refuse(const std::string& what) const;
  void LeaveOut();

  const LoadLayout layout_;
  const CopyArguments& copy_;
  RowSplitter rows_;
  std::size_t preamble_left_;
  bool header_left_;
  std::vector<std::string> header_;          // its names, once it has been read
  std::optional<std::uint64_t> end_marker_;  // the line of the text format's "\."
  // For each line that was left out after the preamble, the number that the next was sent as.
  std::vector<std::uint64_t> left_out_;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_LOAD_CLEANER_H_
