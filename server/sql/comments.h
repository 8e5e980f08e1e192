// The block comments that tools such as sqlcommenter put before or after a statement. They often
// differ from call to call, and say nothing about what the statement does.
#ifndef PGKEEL_SERVER_SQL_COMMENTS_H_
#define PGKEEL_SERVER_SQL_COMMENTS_H_

#include <string_view>

namespace pgkeel {

// The statement without them. It is all of `sql` if it takes a scanner to tell where they are.
std::string_view WithoutOuterComments(std::string_view sql);

// The text after traceparent=' in the first or last of them, or nothing.
std::string_view TraceparentIn(std::string_view sql);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_COMMENTS_H_
