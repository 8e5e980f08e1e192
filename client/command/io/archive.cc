#include "client/command/io/archive.h"

#include <fmt/core.h>

#include <array>

#include "text/given_value.h"

namespace pgkeel::command {
namespace {

using namespace std::string_view_literals;  // NOLINT(google-build-using-namespace): literals only

struct Compression {
  std::string_view magic;
  const char* name;
  const char* unpack;
};

constexpr auto kCompressions = std::to_array<Compression>({
    {.magic = "\x1F\x8B", .name = "gzip", .unpack = "gzip -dc"},
    {.magic = "\x28\xB5\x2F\xFD", .name = "zstd", .unpack = "zstd -dc"},
    {.magic = "\x04\x22\x4D\x18", .name = "lz4", .unpack = "lz4 -dc"},
    {.magic = "\xFD\x37\x7A\x58\x5A", .name = "xz", .unpack = "xz -dc"},
    {.magic = "BZh", .name = "bzip2", .unpack = "bzip2 -dc"},
    {.magic = "PK\x03\x04", .name = "zip", .unpack = "unzip -p"},
});

std::string ForPgRestore(const char* format) {
  return fmt::format(
      "is a pg_dump archive in the {} format, not SQL; load it with pg_restore, or make SQL of it, "
      "as in: pg_restore -f - FILE | pgkeel script -",
      format);
}

}  // namespace

std::optional<std::string> ExplainArchive(std::string_view bytes, std::string_view reader) {
  constexpr std::size_t kTarMagicOffset = 257;
  if (bytes.starts_with("PGDMP")) return ForPgRestore("custom");
  const std::string_view tar = bytes.size() > kTarMagicOffset ? bytes.substr(kTarMagicOffset) : "";
  if (tar.starts_with("ustar\0"sv) || tar.starts_with("ustar  \0"sv)) {
    return bytes.starts_with("toc.dat") ? ForPgRestore("tar") : "is a tar archive; unpack it first";
  }
  for (const Compression& compression : kCompressions) {
    if (!bytes.starts_with(compression.magic)) continue;
    return fmt::format("is compressed with {}; unpack it, as in: {} FILE | pgkeel {} -",
                       compression.name, compression.unpack, reader);
  }
  return std::nullopt;
}

std::optional<std::string> ExplainArchiveFolder(const std::string& path) {
  if (!PathExists(path + "/toc.dat")) return std::nullopt;
  return ForPgRestore("directory");
}

}  // namespace pgkeel::command
