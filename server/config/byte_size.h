// Sizes as people write them.
#ifndef PGKEEL_SERVER_CONFIG_BYTE_SIZE_H_
#define PGKEEL_SERVER_CONFIG_BYTE_SIZE_H_

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

namespace pgkeel {

// Reads a whole number of bytes ("1024"), of binary units ("16MiB", "16Mi") or of decimal units
// ("16MB"), in any case.
std::optional<std::size_t> ParseByteSize(std::string_view text);

// In the largest binary unit that is exact.
std::string FormatByteSize(std::size_t bytes);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_CONFIG_BYTE_SIZE_H_
