// node serve.js PORT DB_FOLDER. arlocal's own command would listen on every interface.
const ArLocal = require("arlocal").default;
const middlewares = require("arlocal/bin/middlewares/transaction");

// This check splits the URL at "/tx", and so loses the one id in 4,096 that starts with "tx".
const checkAccess = middlewares.txAccessMiddleware;
middlewares.txAccessMiddleware = (ctx, next) => (ctx.url.startsWith("/tx/tx") ? next() : checkAccess(ctx, next));

const node = new ArLocal(Number(process.argv[2]), false, process.argv[3]);
const listen = node.app.listen.bind(node.app);
node.app.listen = (port, ready) => listen(port, "127.0.0.1", ready);
node.start();
