import type { IncomingMessage } from 'node:http';
import { type CanActivate, type ExecutionContext, Injectable } from '@nestjs/common';
import { GqlExecutionContext } from '@nestjs/graphql';

export interface ShopContext {
  customer: string | undefined;
}

interface Caller {
  req?: IncomingMessage;
  connectionParams?: { authorization?: unknown };
}

/** Nest calls it for each HTTP request, and for each operation on a socket. */
export function createContext({ req, connectionParams }: Caller): ShopContext {
  const authorization = connectionParams?.authorization ?? req?.headers.authorization;
  // The token is simply the customer's name. A real application verifies a session or a JWT here.
  return { customer: /^Bearer (\w{1,64})$/.exec(String(authorization))?.[1] };
}

@Injectable()
export class SignedIn implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    return GqlExecutionContext.create(context).getContext<ShopContext>().customer !== undefined;
  }
}
