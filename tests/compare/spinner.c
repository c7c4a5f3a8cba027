/* spinner MILLISECONDS [FILE]: uses that much processor time. Once for each millisecond it appends
 * the variable MARK to FILE. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

int main(int count, char **words) {
    if (count < 2)
        return EXIT_FAILURE;
    const long milliseconds = strtol(words[1], NULL, 10);
    const char *const mark = getenv("MARK");
    const int fd = count > 2 ? open(words[2], O_WRONLY | O_APPEND | O_CREAT, 0600) : -1;
    for (long done = 1; done <= milliseconds; done++) {
        while (clock() < done * (CLOCKS_PER_SEC / 1000)) {
        }
        if (count > 2 && mark && write(fd, mark, strlen(mark)) < 0)
            return EXIT_FAILURE;
    }
    return EXIT_SUCCESS;
}
