"""The middle service, in FastAPI. It asks the stock for each item in a cart, until one fails."""

import os
from collections import Counter

import requests
import uvicorn
from fastapi import FastAPI, HTTPException

app = FastAPI()
served = []


@app.get("/cart/{cart}")
def show(cart: int):
    served.append("requests")
    left = {}
    for item in range(10 * cart, 10 * cart + 1 + cart % 3):
        answer = requests.get(f"{os.environ['STOCK_URL']}/stock/{item}", timeout=30)
        if not answer.ok:
            raise HTTPException(502, "the stock is unknown")
        left[item] = answer.json()["left"]
    return {"left": left}


@app.post("/checkout/{cart}")
def checkout(cart: int):
    served.append("requests")
    answer = requests.post(f"{os.environ['STOCK_URL']}/reserve/{10 * cart}", timeout=30)
    if not answer.ok:
        raise HTTPException(502, "nothing was reserved")
    return answer.json()


@app.get("/health")
def health():
    return Counter(served.copy())


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(os.environ["PORT"]), access_log=False)
