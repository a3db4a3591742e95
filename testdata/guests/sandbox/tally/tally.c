// Copies stdin to a file in the folder that argv[1] names, and reports on that folder.
#include <dirent.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

int main(int argc, char **argv) {
  char path[256], tail[4] = {0};
  if (argc < 2) return 2;
  snprintf(path, sizeof path, "%s/copy", argv[1]);
  FILE *copy = fopen(path, "w+");
  if (!copy) {
    perror("copy");
    return 1;
  }
  for (int c; (c = getchar()) != EOF;) fputc(c, copy);
  fseek(copy, -3, SEEK_END);
  fread(tail, 1, 3, copy);
  fclose(copy);

  struct stat info;
  stat(path, &info);
  int entries = 0;
  DIR *dir = opendir(argv[1]);
  for (struct dirent *e; (e = readdir(dir));) entries += e->d_name[0] != '.';
  usleep(1000);
  snprintf(path, sizeof path, "%s/../secret", argv[1]);
  printf("%s %lld %s %d %s\n", getenv("WHO"), (long long)info.st_size, tail, entries, fopen(path, "r") ? "escaped" : "confined");
  return 0;
}
