// Just enough HTTP to scrape metrics.
#ifndef PGKEEL_TESTS_SUPPORT_HTTP_H_
#define PGKEEL_TESTS_SUPPORT_HTTP_H_

#include <string>

namespace pgkeel::test {

// The body that 127.0.0.1:`port` serves at `path`. Throws on any answer but 200.
std::string HttpGet(int port, const std::string& path);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_HTTP_H_
