//! A blocking client that hides nothing: no retry, no handshake, and raw bytes on request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, SockAddr, Socket, Type};

use super::{Value, patience};

/// A command: a list of arguments, or a line that is split at spaces except within `'quotes'`.
pub trait Command {
    fn args(&self) -> Vec<Vec<u8>>;
}

impl Command for str {
    fn args(&self) -> Vec<Vec<u8>> {
        let parts = self.split('\'').enumerate();
        parts
            .flat_map(|(index, part)| match index % 2 {
                0 => part.split_whitespace().collect(),
                _ => vec![part],
            })
            .map(Vec::from)
            .collect()
    }
}

impl Command for String {
    fn args(&self) -> Vec<Vec<u8>> {
        self.as_str().args()
    }
}

impl<T: AsRef<[u8]>> Command for [T] {
    fn args(&self) -> Vec<Vec<u8>> {
        self.iter().map(|arg| arg.as_ref().to_vec()).collect()
    }
}

impl<T: AsRef<[u8]>, const N: usize> Command for [T; N] {
    fn args(&self) -> Vec<Vec<u8>> {
        self[..].args()
    }
}

impl<T: AsRef<[u8]>> Command for Vec<T> {
    fn args(&self) -> Vec<Vec<u8>> {
        self[..].args()
    }
}

impl<C: Command + ?Sized> Command for &C {
    fn args(&self) -> Vec<Vec<u8>> {
        (**self).args()
    }
}

/// The bytes of a command on the wire.
pub fn encode(command: impl Command) -> Vec<u8> {
    let args = command.args();
    let mut bytes = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args {
        bytes.extend(format!("${}\r\n", arg.len()).bytes());
        bytes.extend(arg);
        bytes.extend(b"\r\n");
    }
    bytes
}

/// Something that speaks the Redis protocol at an address.
pub trait Connectable {
    #[track_caller]
    fn client(&self) -> Client;

    /// [`Client::run`] on a new connection.
    #[track_caller]
    fn run(&self, command: impl Command) -> Value {
        self.client().run(command)
    }

    /// [`Client::ok`] on a new connection.
    #[track_caller]
    fn ok(&self, command: impl Command) -> Value {
        self.client().ok(command)
    }
}

trait Stream: Read + Write + Send {}
impl<S: Read + Write + Send> Stream for S {}

/// Error replies are values. A broken connection fails the test, except in the `try_` methods.
pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
    socket: Socket,
}

impl Client {
    #[track_caller]
    pub fn connect(addr: &str) -> Self {
        Self::try_connect(addr).expect("a connection")
    }

    pub fn try_connect(addr: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(addr)?;
        stream.set_nodelay(true)?;
        Self::over(stream.into(), |socket| socket)
    }

    /// Connects from the local IPv4 address `source`.
    #[track_caller]
    pub fn connect_from(source: &str, addr: &str) -> Self {
        let parse = |text: &str| SockAddr::from(text.parse::<SocketAddr>().unwrap());
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&parse(&format!("{source}:0"))).unwrap();
        socket.connect(&parse(addr)).unwrap();
        Self::over(socket, |socket| socket).unwrap()
    }

    #[track_caller]
    pub fn connect_unix(path: &Path) -> Self {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        socket.connect(&SockAddr::unix(path).unwrap()).unwrap();
        Self::over(socket, |socket| socket).unwrap()
    }

    /// The handshake happens with the first command.
    #[track_caller]
    pub fn connect_tls(addr: &str, config: Arc<ClientConfig>) -> Self {
        let session = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
        let socket = TcpStream::connect(addr).unwrap().into();
        Self::over(socket, |socket| StreamOwned::new(session, socket)).unwrap()
    }

    /// Speaks through `wrap(socket)`.
    fn over<S: Stream + 'static>(
        socket: Socket,
        wrap: impl FnOnce(Socket) -> S,
    ) -> io::Result<Self> {
        socket.set_read_timeout(Some(patience()))?;
        socket.set_write_timeout(Some(patience()))?;
        let stream: Box<dyn Stream> = Box::new(wrap(socket.try_clone()?));
        Ok(Self {
            stream: BufReader::new(stream),
            socket,
        })
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        self.ok("HELLO 3");
        self
    }

    /// Sends a command and returns its reply.
    #[track_caller]
    pub fn run(&mut self, command: impl Command) -> Value {
        self.send(command);
        self.read()
    }

    /// As [`Self::run`], but an error reply fails the test.
    #[track_caller]
    pub fn ok(&mut self, command: impl Command) -> Value {
        let reply = self.run(&command);
        if reply.is_error() {
            let args = command.args().into_iter().map(Value::Bulk);
            panic!("{:?} got {reply:?}", args.collect::<Vec<_>>());
        }
        reply
    }

    pub fn try_run(&mut self, command: impl Command) -> io::Result<Value> {
        self.try_send_raw(&encode(command))?;
        self.try_read()
    }

    /// Sends all commands in one write, then reads as many replies.
    #[track_caller]
    pub fn pipeline<C: Command>(&mut self, commands: impl IntoIterator<Item = C>) -> Vec<Value> {
        self.try_pipeline(commands)
            .expect("a reply to each command")
    }

    pub fn try_pipeline<C: Command>(
        &mut self,
        commands: impl IntoIterator<Item = C>,
    ) -> io::Result<Vec<Value>> {
        let frames: Vec<_> = commands.into_iter().map(encode).collect();
        self.try_send_raw(&frames.concat())?;
        frames.iter().map(|_| self.try_read()).collect()
    }

    /// Sends a command without reading its reply.
    #[track_caller]
    pub fn send(&mut self, command: impl Command) {
        self.send_raw(&encode(command));
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.try_send_raw(bytes).expect("an open connection");
    }

    pub fn try_send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)?;
        self.stream.get_mut().flush()
    }

    /// The next reply or push.
    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.stream)
    }

    /// All that arrives until the other side closes the connection, which it must.
    #[track_caller]
    pub fn read_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert!(!is_timeout(&error), "the connection is still open");
        }
        bytes
    }

    /// Whether the connection stays open and silent for `period`.
    pub fn is_silent_for(&mut self, period: Duration) -> bool {
        self.set_timeout(period);
        let silent = self
            .stream
            .fill_buf()
            .is_err_and(|error| is_timeout(&error));
        self.set_timeout(patience());
        silent
    }

    /// How long one read or write may wait.
    pub fn set_timeout(&self, timeout: Duration) {
        self.socket.set_read_timeout(Some(timeout)).unwrap();
        self.socket.set_write_timeout(Some(timeout)).unwrap();
    }

    /// Half-closes the connection: replies can still be read.
    pub fn finish_sending(&self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    pub fn local_addr(&self) -> String {
        let address = self.socket.local_addr().unwrap();
        address.as_socket().expect("a TCP socket").to_string()
    }

    /// One field of `INFO everything`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> Option<String> {
        let info = self.ok("INFO everything").text();
        info.lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .map(str::to_owned)
    }
}

fn is_timeout(error: &io::Error) -> bool {
    use io::ErrorKind::{TimedOut, WouldBlock};
    matches!(error.kind(), WouldBlock | TimedOut)
}
