// Recognises the archives that get mistaken for SQL.
#ifndef PGKEEL_CLIENT_COMMAND_ARCHIVE_H_
#define PGKEEL_CLIENT_COMMAND_ARCHIVE_H_

#include <optional>
#include <string>
#include <string_view>

namespace pgkeel::command {

// What the bytes are and how to get SQL out of them, if they start as an archive does.
std::optional<std::string> ExplainArchive(std::string_view bytes);

// The same for the folder that pg_dump -Fd writes.
std::optional<std::string> ExplainArchiveFolder(const std::string& path);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_ARCHIVE_H_
