// Recognises the archives that get mistaken for SQL or CSV.
#ifndef PGKEEL_CLIENT_COMMAND_IO_ARCHIVE_H_
#define PGKEEL_CLIENT_COMMAND_IO_ARCHIVE_H_

#include <optional>
#include <string>
#include <string_view>

namespace pgkeel::command {

// What the bytes are and how to get text out of them, if they start as an archive does. `reader` is
// the subcommand that would take that text.
std::optional<std::string> ExplainArchive(std::string_view bytes,
                                          std::string_view reader = "script");

// The same for the folder that pg_dump -Fd writes.
std::optional<std::string> ExplainArchiveFolder(const std::string& path);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_IO_ARCHIVE_H_
