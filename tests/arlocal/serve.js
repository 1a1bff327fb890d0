// node serve.js PORT DB_FOLDER. arlocal's own command would listen on every interface.
const ArLocal = require("arlocal").default;

const node = new ArLocal(Number(process.argv[2]), false, process.argv[3]);
const listen = node.app.listen.bind(node.app);
node.app.listen = (port, ready) => listen(port, "127.0.0.1", ready);
node.start();
