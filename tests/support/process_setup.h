// What a test program does first.
#ifndef PGKEEL_TESTS_SUPPORT_PROCESS_SETUP_H_
#define PGKEEL_TESTS_SUPPORT_PROCESS_SETUP_H_

namespace pgkeel::test {

// Drops the developer's PGHOST, PGOPTIONS and the like, which must not steer the program's own
// connections, and ignores SIGPIPE. No other thread may exist yet.
void SetUpProcess();

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PROCESS_SETUP_H_
