// Copies stdin to a file in the folder that the first argument names, and reports on that folder.
use std::io::{self, Read, Seek, SeekFrom};
use std::{env, fs, thread, time::Duration};

fn main() -> io::Result<()> {
    let dir = env::args().nth(1).unwrap();
    let path = format!("{dir}/copy");
    let mut copy = fs::File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
    io::copy(&mut io::stdin(), &mut copy)?;
    copy.seek(SeekFrom::End(-3))?;
    let mut tail = String::new();
    copy.read_to_string(&mut tail)?;

    let size = fs::metadata(&path)?.len();
    let entries = fs::read_dir(&dir)?.count();
    thread::sleep(Duration::from_millis(1));
    let outside = if fs::read(format!("{dir}/../secret")).is_ok() { "escaped" } else { "confined" };
    println!("{} {size} {tail} {entries} {outside}", env::var("WHO").unwrap());
    Ok(())
}
